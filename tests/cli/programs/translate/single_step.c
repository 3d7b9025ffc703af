// A program that sets the trap flag gets one trap after each of its own instructions.
#include "check.h"
#include <ucontext.h>

__asm__(".text\n"
        "walk: pushfq; orl $0x100, (%rsp); popfq\n"
        "    inc %eax\n"
        "s0: call s1\n"
        "s3: lea s4(%rip), %rax\n"
        "s3a: jmp *%rax\n"
        "s1: inc %eax\n"
        "s2: ret\n"
        "s4: ret");
extern char s0[], s1[], s2[], s3[], s3a[], s4[];
void walk(void);

static char *const expected[] = {s0, s1, s2, s3, s3a, s4};
static long steps;

static void on_step(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(info->si_code == TRAP_TRACE && info->si_addr == expected[steps]);
    CHECK((char *)registers[REG_RIP] == expected[steps] && registers[REG_EFL] & 0x100);
    if (++steps == LENGTH(expected))
        registers[REG_EFL] &= ~0x100;
}

int main(void) {
    handle_signal(SIGTRAP, on_step, 0);
    for (int round = 0; round < 3; round++, steps = 0) {
        walk();
        CHECK(steps == LENGTH(expected));
    }
    return pass();
}
