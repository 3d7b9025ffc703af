// New threads, forked children and executed programs inherit a mask that blocks SIGSEGV.
//
// expect: elided
#include "check.h"

static void check_mask(long id) {
    sigset_t mask;
    for (int attempt = 0; attempt < 2; attempt++) {
        CHECK(pthread_sigmask(SIG_BLOCK, NULL, &mask) == 0);
        CHECK(sigismember(&mask, SIGSEGV) && sigismember(&mask, SIGUSR1));
        CHECK(!sigismember(&mask, SIGBUS) && !sigismember(&mask, SIGUSR2));
        plain_sections();
    }
}

int main(int argc, char **argv) {
    if (argc > 1) {
        check_mask(0);
        return 0;
    }
    sigset_t mask;
    sigemptyset(&mask);
    sigaddset(&mask, SIGSEGV);
    sigaddset(&mask, SIGUSR1);
    CHECK(pthread_sigmask(SIG_SETMASK, &mask, NULL) == 0);
    check_mask(0);
    run_threads(1, check_mask);

    pid_t child = fork();
    if (child == 0) {
        check_mask(0);
        execl(argv[0], argv[0], "executed", NULL);
        _exit(1);
    }
    CHECK(wait_status(child) == 0);
    return pass();
}
