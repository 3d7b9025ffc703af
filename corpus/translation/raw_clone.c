// A process made by a raw clone3 or clone, unknown to libc's fork, runs sections on its own memory.
//
// expect: elided
#include "check.h"
#include <linux/sched.h>

static pid_t raw_fork(void) {
    struct clone_args arguments = {.exit_signal = SIGCHLD};
    pid_t child = syscall(SYS_clone3, &arguments, sizeof arguments);
    // Container profiles often refuse clone3.
    return child >= 0 ? child : syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
}

int main(void) {
    ledger_section(0);
    pid_t child = raw_fork();
    for (long step = 1; step < SOLO_STEPS; step++)
        ledger_section(step);
    CHECK(entries_posted() == SOLO_STEPS);
    if (child == 0)
        _exit(0);
    CHECK(wait_status(child) == 0);
    return pass();
}
