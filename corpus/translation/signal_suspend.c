// A blocked signal stays pending through sections, until sigsuspend or sigwait takes it. That holds
// for a SIGSEGV that was sent, too.
//
// expect: elided
#include "check.h"

static volatile sig_atomic_t handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    handled++;
}

static void check_deferred(int number) {
    sigset_t just_this, none, now;
    sigemptyset(&none);
    sigemptyset(&just_this);
    sigaddset(&just_this, number);
    handle_signal(number, on_signal, 0);
    CHECK(sigprocmask(SIG_BLOCK, &just_this, NULL) == 0);

    handled = 0;
    raise(number);
    plain_sections();
    CHECK(handled == 0 && sigpending(&now) == 0 && sigismember(&now, number));
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    CHECK(sigsuspend(&none) == -1 && errno == EINTR && handled == 1);
    pthread_mutex_unlock(lock);
    CHECK(sigprocmask(SIG_BLOCK, NULL, &now) == 0 && sigismember(&now, number));

    int taken;
    raise(number);
    plain_sections();
    CHECK(sigwait(&just_this, &taken) == 0 && taken == number && handled == 1);
    CHECK(sigprocmask(SIG_UNBLOCK, &just_this, NULL) == 0);
}

int main(void) {
    check_deferred(SIGUSR1);
    check_deferred(SIGSEGV);
    return pass();
}
