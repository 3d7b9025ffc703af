// The parts of a critical section that all cases share. A case is
//
//     entry:  call pthread_mutex_lock
//             jmp  *prologue_pointer
//     body:   ...the instruction under test...
//             jmp  *epilogue_pointer
//
// The jumps are indirect so that these parts are translated once, and not into every case's trace.
// Nothing here may make a section fall back, and the prologue makes no shared store.

#define PRESERVED rbx, rbp, r12, r13, r14, r15
#define EIGHT 0, 1, 2, 3, 4, 5, 6, 7
#define SIXTEEN EIGHT, 8, 9, 10, 11, 12, 13, 14, 15
#define THIRTY_TWO SIXTEEN, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31

.macro load instruction, register, address
    \instruction \address, \register
.endm

.macro store instruction, register, address
    \instruction \register, \address
.endm

.macro each_vector move, state
#if defined __AVX512BW__
    .irp n, THIRTY_TWO
    \move vmovdqu64, %zmm\n, (\state+VECTORS+64*\n)
    .endr
    .irp n, EIGHT
    \move kmovq, %k\n, (\state+MASKS+8*\n)
    .endr
#elif defined __AVX__
    .irp n, SIXTEEN
    \move vmovdqu, %ymm\n, (\state+VECTORS+64*\n)
    .endr
#else
    .irp n, SIXTEEN
    \move movdqu, %xmm\n, (\state+VECTORS+64*\n)
    .endr
#endif
.endm

.macro each_general move, state
    .set slot, \state + GENERAL
    .irp register, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15
    \move movq, %\register, slot
    .set slot, slot + 8
    .endr
.endm

// Both operands are indexed by %rcx.
#define COPY_WORDS(from, to, bytes) \
    xor %ecx, %ecx; \
1:  mov from, %rax; \
    mov %rax, to; \
    add $8, %ecx; \
    cmp $(bytes), %ecx; \
    jb 1b

    .text
    .globl run_section, epilogue, prologue_pointer, epilogue_pointer

// void run_section(pthread_mutex_t *, void *entry)
run_section:
    .irp register, PRESERVED
    push %\register
    .endr
    mov %rsp, driver_stack(%rip)
    mov %rdi, mutex(%rip)
    mov $STACK_TOP, %esp
    jmp *%rsi

prologue:
    sub $(STACK_TOP - STACK_POINTER), %rsp
    COPY_WORDS(BEFORE+FRAME_COPY(%rcx), FRAME-STACK_POINTER(%rsp,%rcx), FRAME_BYTES)

    // Enough loads from one page that the site's next section works on a copy of it.
    mov dense_page(%rip), %rsi
    test %rsi, %rsi
    jz 2f
    xor %ecx, %ecx
1:  mov %ecx, %edx
    and $(PAGE - 8), %edx
    add (%rsi,%rdx), %rax
    add $8, %ecx
    cmp $(3 * PAGE), %ecx
    jb 1b

2:  fninit
    cmpb $0, uses_mmx(%rip)
    je 3f
    .irp n, EIGHT
    movq BEFORE + X87 + 16 * \n, %mm\n
    .endr
    jmp 4f
3:  .irp n, 5, 4, 3, 2, 1, 0
    fldl BEFORE + X87 + 16 * \n
    .endr
4:  fldcw BEFORE + X87_CONTROL
    ldmxcsr BEFORE + MXCSR
    each_vector load, BEFORE
    mov BEFORE + FLAGS, %eax
    add $0x7f, %al
    sahf
    each_general load, BEFORE
    jmp *body(%rip)

// The signal handler also resumes here, so the state at a fault is compared like any other.
epilogue:
    each_general store, AFTER
    lahf
    seto %al
    mov %ax, AFTER + FLAGS
    mov $STACK_POINTER, %esp
    each_vector store, AFTER
    stmxcsr AFTER + MXCSR
    ldmxcsr usual_mxcsr(%rip)
    fnstsw AFTER + X87_STATUS
    fnstcw AFTER + X87_CONTROL
    fnclex
    fldcw usual_x87_control(%rip)
    .irp n, EIGHT
    fstpt AFTER + X87 + 16 * \n
    .endr
    fninit
    COPY_WORDS(FRAME-STACK_POINTER(%rsp,%rcx), AFTER+FRAME_COPY(%rcx), FRAME_BYTES)
    mov window(%rip), %rsi
    COPY_WORDS((%rsi,%rcx), AFTER+WINDOW(%rcx), WINDOW_BYTES)

    // Two views of one page: a store through the first shows in the second unless it is buffered.
    mov views(%rip), %rsi
    mov views+8(%rip), %rdi
    movl $1, (%rsi)
    mov (%rdi), %eax
    mov %eax, store_was_visible(%rip)

    add $(STACK_TOP - STACK_POINTER), %rsp
    mov mutex(%rip), %rdi
    call pthread_mutex_unlock
    mov driver_stack(%rip), %rsp
    .irp register, r15, r14, r13, r12, rbp, rbx
    pop %\register
    .endr
    ret

    .data
    .balign 8
prologue_pointer: .quad prologue
epilogue_pointer: .quad epilogue
driver_stack: .quad 0
mutex: .quad 0
usual_mxcsr: .long 0x1f80
usual_x87_control: .word 0x37f

    .section .note.GNU-stack, "", @progbits
