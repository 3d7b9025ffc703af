// Runs 4 * TURNS + 23 instructions amid a timer's signals, and 4 more for each signal. It writes
// "A" for each signal.
    .globl _start
_start:
    mov $13, %eax           // rt_sigaction(SIGALRM, action)
    mov $14, %edi
    mov $action, %esi
    xor %edx, %edx
    mov $8, %r10d
    syscall
    mov $38, %eax           // setitimer(ITIMER_REAL, often)
    xor %edi, %edi
    mov $often, %esi
    syscall
    mov $TURNS, %ebx
1:  call leaf
    dec %ebx
    jnz 1b
    mov $14, %eax           // rt_sigprocmask(SIG_BLOCK, all)
    mov $all, %esi
    syscall
    mov $1, %eax            // write
    mov $1, %edi
    mov $letters, %esi
    mov signals, %edx
    syscall
    mov $60, %eax           // exit
    xor %edi, %edi
    nop
    syscall
leaf:
    ret
handler:
    incq signals
    ret
restorer:
    mov $15, %eax
    syscall

    .data
action:
    .quad handler, 0x04000000, restorer, 0
often:
    .quad 0, 500, 0, 500
all:
    .quad -1
signals:
    .quad 0
letters:
    .fill 65536, 1, 'A'

    .section .note.GNU-stack, "", @progbits
