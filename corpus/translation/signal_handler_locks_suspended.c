// A thread that has its own alternate stack and blocks every signal runs its very first section in
// a handler, during `sigsuspend`. The fault signals are blocked again once that returns, and a
// doomed section must still be able to fault.
//
// expect: elided
#include "../speculation/doomed.h"

static void on_signal(int number, siginfo_t *info, void *context) {
    ledger_section(0);
}

static void handle_then_read_or_write(long id) {
    stack_t stack = {.ss_sp = map_pages(16, PROT_READ | PROT_WRITE), .ss_size = 16 * PAGE};
    sigset_t all, none;
    sigfillset(&all);
    sigemptyset(&none);
    CHECK(sigaltstack(&stack, NULL) == 0 && pthread_sigmask(SIG_SETMASK, &all, NULL) == 0);
    CHECK(syscall(SYS_tgkill, getpid(), gettid(), SIGUSR1) == 0);
    CHECK(sigsuspend(&none) == -1 && errno == EINTR);
    read_or_write_pairs(id);
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    act_on = load_through_bad_pointer;
    run_threads(2, handle_then_read_or_write);
    CHECK(entries_posted() == 2);
    plain_sections();
    return pass();
}
