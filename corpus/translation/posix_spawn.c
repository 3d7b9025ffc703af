// posix_spawn works inside a section. Its child resets signal handlers while it still shares the
// parent's memory, which must not change the parent's.
//
// expect: elided
#include "check.h"
#include <spawn.h>

static volatile sig_atomic_t handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    handled++;
}

int main(int argc, char **argv) {
    if (argc > 1) {
        ledger_section(0);
        return 7;
    }
    handle_signal(SIGUSR1, on_signal, 0);
    handle_signal(SIGSEGV, on_signal, 0);
    char *arguments[] = {argv[0], "child", NULL};
    pid_t child;
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    CHECK(posix_spawn(&child, argv[0], NULL, NULL, arguments, environ) == 0);
    pthread_mutex_unlock(lock);
    CHECK(WEXITSTATUS(wait_status(child)) == 7);
    CHECK(posix_spawn(&child, "/nonexistent", NULL, NULL, arguments, environ) == ENOENT);

    raise(SIGUSR1);
    raise(SIGSEGV);
    CHECK(handled == 2);
    plain_sections();
    return pass();
}
