// A handler installed with SA_RESETHAND runs once, for a signal that interrupts a section or a
// fault inside one, and then the default action is back.
//
// expect: elided
#include "check.h"

static long *page, runs;

static void once(int number, siginfo_t *info, void *context) {
    CHECK(mprotect(page, PAGE, PROT_READ) == 0);
    POKE(runs, runs + 1);
}

static bool has_default_action(int number) {
    struct sigaction action;
    return sigaction(number, NULL, &action) == 0 && action.sa_handler == SIG_DFL;
}

int main(void) {
    page = map_pages(1, PROT_NONE);
    for (long round = 0; round < 10; round++) {
        handle_signal(SIGALRM, once, SA_RESETHAND);
        ualarm(200, 0);
        while (PEEK(runs) == 2 * round)
            ledger_section(round);
        CHECK(has_default_action(SIGALRM));

        handle_signal(SIGSEGV, once, SA_RESETHAND);
        CHECK(mprotect(page, PAGE, PROT_NONE) == 0);
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        CHECK(PEEK(*page) == 0);
        pthread_mutex_unlock(lock);
        CHECK(has_default_action(SIGSEGV) && PEEK(runs) == 2 * round + 2);
    }
    plain_sections();
    return pass();
}
