// Prints "ok" with no C library, and so with no locks, as a 64-bit or a 32-bit program.
    .globl _start
_start:
#ifdef __x86_64__
    mov $1, %eax            // write
    mov $1, %edi
    mov $message, %esi
    mov $3, %edx
    syscall
    mov $60, %eax           // exit
    xor %edi, %edi
    syscall
#else
    mov $4, %eax            // write
    mov $1, %ebx
    mov $message, %ecx
    mov $3, %edx
    int $0x80
    mov $1, %eax            // exit
    xor %ebx, %ebx
    int $0x80
#endif

    .section .rodata
message:
    .ascii "ok\n"

    .section .note.GNU-stack, "", @progbits
