// A real division by zero in a section reaches the handler once, with the instruction's address.
//
// expect: elided
// expect: aborts fault
#include "check.h"

extern char division[];
static long faults;

__attribute__((naked)) static long divide(long dividend, long divisor) {
    __asm__("mov %rdi, %rax\n"
            "cqo\n"
            "division: idiv %rsi\n"
            "ret");
}

static void on_fault(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(info->si_code == FPE_INTDIV && info->si_addr == division);
    CHECK(registers[REG_RIP] == (greg_t)division);
    registers[REG_RSI] = 2;
    POKE(faults, faults + 1);
}

int main(void) {
    handle_signal(SIGFPE, on_fault, 0);
    for (long round = 1; round <= 20; round++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        long quotient = divide(2 * round, 0);
        pthread_mutex_unlock(lock);
        CHECK(quotient == round && PEEK(faults) == round);
    }
    plain_sections();
    return pass();
}
