// A handler that interrupts a section is itself interrupted, and each level has the right mask.
//
// expect: elided
#include "interrupt.h"

static volatile sig_atomic_t inner_runs;

static void inner(int number, siginfo_t *info, void *context) {
    CHECK(is_blocked(SIGUSR1) && is_blocked(SIGUSR2));
    inner_runs++;
}

static void outer(int number, siginfo_t *info, void *context) {
    int before = inner_runs;
    CHECK(is_blocked(SIGUSR1) && !is_blocked(SIGUSR2));
    raise(SIGUSR2);
    CHECK(inner_runs == before + 1);
    acknowledge();
}

int main(void) {
    handle_signal(SIGUSR1, outer, 0);
    handle_signal(SIGUSR2, inner, 0);
    interrupt_sections(ledger_section);
    CHECK(inner_runs == SIGNALS && !is_blocked(SIGUSR1) && !is_blocked(SIGUSR2));
    return pass();
}
