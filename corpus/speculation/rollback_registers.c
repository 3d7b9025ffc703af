// A rollback restores the callee-saved registers, and a commit keeps their new values.
//
// expect: elided
// expect: aborts system_call
#include "check.h"

// Starts each register at 1, doubles it in the section, and returns the sum of all six.
__attribute__((naked)) static long double_registers(pthread_mutex_t *lock, void (*inside)(void)) {
    __asm__(".irp reg, rbx, rbp, r12, r13, r14, r15\n"
            "    push %\\reg\n"
            "    mov $1, %\\reg\n"
            ".endr\n"
            "push %rdi\n"
            "push %rdi\n"
            "push %rsi\n"
            "call pthread_mutex_lock@PLT\n"
            ".irp reg, rbx, rbp, r12, r13, r14, r15\n"
            "    add %\\reg, %\\reg\n"
            ".endr\n"
            "call *(%rsp)\n"
            "mov 8(%rsp), %rdi\n"
            "call pthread_mutex_unlock@PLT\n"
            "add $24, %rsp\n"
            "xor %eax, %eax\n"
            ".irp reg, r15, r14, r13, r12, rbp, rbx\n"
            "    add %\\reg, %rax\n"
            "    pop %\\reg\n"
            ".endr\n"
            "ret");
}

static void nothing(void) {}

int main(void) {
    for (long step = 0; step < SOLO_STEPS; step++)
        CHECK(double_registers(fresh_mutex(), step % 2 ? force_fallback : nothing) == 12);
    return pass();
}
