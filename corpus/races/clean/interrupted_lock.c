// A signal comes just before the instruction that takes a lock, and another thread has the lock
// while the handler runs.
#include "races/turns.h"
#include <sys/time.h>

int lock;
long total, ticks;

static void tick(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&ticks, 1, __ATOMIC_RELAXED);
    usleep(100);
}

static NOINLINE void step(void) {
    while (__atomic_exchange_n(&lock, 1, __ATOMIC_ACQUIRE))
        sched_yield();
    total++;
    POKE(lock, 0);
}

static void *rival(void *unused) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    for (; lseek(turn_file, 0, SEEK_CUR) == 0; usleep(20))
        step();
    return unused;
}

int main(void) {
    pthread_t thread = start_thread(rival, NULL);
    handle_signal(SIGALRM, tick, 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    while (PEEK(ticks) < 200)
        step();
    signal(SIGALRM, SIG_IGN);
    give_turn(1);
    join_thread(thread);
    return pass();
}
