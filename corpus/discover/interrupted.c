// A spin lock is taken under a rain of signals, whose handler has an atomic instruction of its own.
#include "check.h"
#include <sys/time.h>

static int word;
static long ticks;

static inline void take(void) {
    while (__atomic_exchange_n(&word, 1, __ATOMIC_ACQUIRE))
        sched_yield();
}

static inline void give(void) {
    POKE(word, 0);
}

#include "exercise.h"

static void tick(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&ticks, 2, __ATOMIC_RELAXED);
}

int main(void) {
    static long own;
    handle_signal(SIGALRM, tick, SA_RESTART);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL) == 0);
    for (long step = 0; PEEK(ticks) < 6000 || step < STEPS; step++) {
        take();
        POKE(own, own + 1);
        give();
    }
    signal(SIGALRM, SIG_IGN);
    return exercise();
}
