// Flags, every scratch register and the stack below the pointer pass unchanged through calls, returns
// and indirect branches, as hand-written code and language runtimes expect.
#include "check.h"

// The status flags, the direction flag, and the alignment check that virtual machines try out.
enum { FLAGS = 0x8d5 | 1 << 10 | 1 << 18, ROUNDS = 1000 };

// Sets the flags to the argument, and returns them after a tour. The result is negative if a register
// or the stack has changed.
__asm__(".text\n"
        "tour: push %rdi; popfq\n"
        "    mov $11, %ecx; mov $12, %r10d; mov $13, %r11d; movq $14, -32(%rsp)\n"
        "    call 7f\n"
        "1:  mov -8(%rsp), %rsi\n"
        "    lea 7f(%rip), %rax; call *%rax\n"
        "    lea 2f(%rip), %rax; jmp *%rax\n"
        "2:  lea 3f(%rip), %rax; push %rax; ret\n"
        "3:  push %rax; call 8f\n"
        "    call 4f\n"
        "4:  pop %rdx\n"
        "    loop 5f\n"
        "    ud2\n"
        "5:  jrcxz 9f\n"
        "    pushfq; pop %rax; push $0; popfq\n"
        "    lea 1b(%rip), %rdi; cmp %rdi, %rsi; jne 9f\n"
        "    lea 4b(%rip), %rdi; cmp %rdi, %rdx; jne 9f\n"
        "    cmp $10, %rcx; jne 9f; cmp $12, %r10; jne 9f; cmp $13, %r11; jne 9f\n"
        "    cmpq $14, -32(%rsp); jne 9f\n"
        "7:  ret\n"
        "8:  ret $8\n"
        "9:  mov $-1, %rax; ret");

long tour(long flags);

int main(void) {
    for (long round = 0; round < ROUNDS; round++) {
        long flags = (round ? scramble(round) : -1) & FLAGS, result = tour(flags);
        CHECK(result >= 0 && (result & FLAGS) == flags);
    }
    return pass();
}
