// A real fault in a section kills a process that has no handler or blocks the signal, after the
// section's earlier stores have reached memory.
//
// expect: elided
#include "check.h"
#include <sys/resource.h>

static void must_not_run(int number, siginfo_t *info, void *context) {
    _exit(2);
}

static void crash_in_section(long *shared, bool blocked) {
    CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
    if (blocked) {
        sigset_t all;
        sigfillset(&all);
        handle_signal(SIGSEGV, must_not_run, 0);
        sigprocmask(SIG_SETMASK, &all, NULL);
    }
    volatile long *inaccessible = map_pages(1, PROT_NONE);
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    POKE(*shared, *shared + 1);
    (void)*inaccessible;
    pthread_mutex_unlock(lock);
    _exit(3);
}

int main(void) {
    long *shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (long round = 1; round <= 2; round++) {
        pid_t child = fork();
        if (child == 0)
            crash_in_section(shared, round == 2);
        int status = wait_status(child);
        CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
        CHECK(*shared == round);
    }
    plain_sections();
    return pass();
}
