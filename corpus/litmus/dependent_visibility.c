// Figure 3.11: two sections under different locks each set a flag and wait for the other's, so no
// serial order of them exists.
//
// expect: elided
// expect: aborts step_budget log_full
#include "litmus.h"

static long flags[2];

static void set_and_wait(pthread_mutex_t *mutex, long own) {
    pthread_mutex_lock(mutex);
    POKE(flags[own], 1);
    while (!PEEK(flags[!own])) {
    }
    pthread_mutex_unlock(mutex);
}

static void first(void) {
    set_and_wait(lock, 0);
}

static void second(void) {
    set_and_wait(other_lock, 1);
}

static void judge(void) {
    flags[0] = flags[1] = 0;
}

int main(void) {
    return run_litmus((struct litmus){20, {first, second}, judge});
}
