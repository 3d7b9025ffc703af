// An ordinary mutex, to be linked statically and stripped. A handler that is installed once sections
// have been elided must see only the program's own state.
#include "check.h"
#include <sys/time.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static __thread long halves[2];

static inline void take(void) {
    pthread_mutex_lock(&lock);
}

static inline void give(void) {
    pthread_mutex_unlock(&lock);
}

#include "exercise.h"

static long ticks;

static void tick(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&ticks, 1, __ATOMIC_RELAXED);
}

static void *post_until_interrupted(void *unused) {
    for (long step = 0; PEEK(ticks) < 20 || step < STEPS; step++) {
        take();
        halves[0]++;
        dawdle(500);
        halves[1]++;
        give();
    }
    CHECK(halves[0] == halves[1]);
    return NULL;
}

int main(void) {
    struct sigaction seen;
    keep_a_thread_waiting();
    post_many(0);
    handle_signal(SIGALRM, tick, SA_RESTART);
    CHECK(sigaction(SIGALRM, NULL, &seen) == 0 && seen.sa_sigaction == tick);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 300}, {0, 300}}, NULL) == 0);
    join_thread(start_thread(post_until_interrupted, NULL));
    signal(SIGALRM, SIG_IGN);
    memset(ledger, 0, sizeof ledger);
    return exercise();
}
