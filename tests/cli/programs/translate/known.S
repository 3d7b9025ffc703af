// Runs 3 * TURNS + 18 instructions, whose accesses are in the comments, with no C library.
    .globl _start
_start:
    mov $data + 256, %rsp
    mov $TURNS, %ebx
1:  incl data               // rw 4 at 0
    dec %ebx
    jnz 1b
    call leaf               // w 8 at 248
    mov $data + 16, %edi
    mov $data + 32, %esi
    mov $2, %ecx
    rep movsw               // w 2 at 16 and 18; r 2 at 32 and 34
    mov $data, %r11d
    mov $5, %r10d
    mov 8(%r11, %r10, 8), %r11  // r 8 at 48
    mov $158, %eax          // arch_prctl(ARCH_SET_GS, data)
    mov $0x1001, %edi
    mov $data, %esi
    syscall
    movzbl %gs:64, %edi     // r 1 at 64
    mov $60, %eax           // exit
    syscall
leaf:
    ret                     // r 8 at 248

    .data
data:
    .skip 256

    .section .note.GNU-stack, "", @progbits
