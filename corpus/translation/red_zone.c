// A leaf function's data below the stack pointer, and the flags, survive instrumented accesses and
// indirect branches.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long shared;

// Fills the red zone with `value`, copies `*word` onto itself with the carry set, and returns the
// sum of the red zone and the carry.
__attribute__((naked)) static long sum_red_zone(long value, long *word) {
    __asm__("   mov $-16, %rcx\n"
            "1: mov %rdi, (%rsp, %rcx, 8)\n"
            "   inc %rcx\n"
            "   jnz 1b\n"
            "   stc\n"
            "   mov (%rsi), %rax\n"
            "   mov %rax, (%rsi)\n"
            "   lea 2f(%rip), %rax\n"
            "   jmp *%rax\n"
            "2: setc %al\n"
            "   movzbl %al, %eax\n"
            "   mov $-16, %rcx\n"
            "3: add (%rsp, %rcx, 8), %rax\n"
            "   inc %rcx\n"
            "   jnz 3b\n"
            "   ret");
}

static void section(long step) {
    pthread_mutex_lock(&lock);
    long sum = sum_red_zone(step, &shared);
    pthread_mutex_unlock(&lock);
    CHECK(sum == 16 * step + 1);
}

int main(void) {
    contend(section);
    return pass();
}
