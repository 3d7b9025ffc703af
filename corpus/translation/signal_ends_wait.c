// A section that spins until a handler sets a flag does not keep the signal out for ever.
//
// expect: elided
#include "check.h"
#include <sys/time.h>

static long rang;

static void on_alarm(int number, siginfo_t *info, void *context) {
    POKE(rang, 1);
}

int main(void) {
    handle_signal(SIGALRM, on_alarm, 0);
    for (long round = 0; round < 10; round++) {
        pthread_mutex_t *lock = fresh_mutex();
        POKE(rang, 0);
        CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 50 + 50 * round}}, NULL) ==
              0);
        pthread_mutex_lock(lock);
        while (!PEEK(rang)) {
        }
        pthread_mutex_unlock(lock);
    }
    plain_sections();
    return pass();
}
