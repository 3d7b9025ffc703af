// Figure 3.5: a section waits for the answer to its own store, so that store must become visible
// before the section ends.
//
// expect: elided
// expect: aborts step_budget log_full
#include "litmus.h"

static long go1, go2;

static void in_section(void) {
    pthread_mutex_lock(lock);
    POKE(go2, 1);
    while (!PEEK(go1)) {
    }
    pthread_mutex_unlock(lock);
}

static void unlocked(void) {
    AWAIT(PEEK(go2));
    POKE(go1, 1);
}

static void judge(void) {
    go1 = go2 = 0;
}

int main(void) {
    return run_litmus((struct litmus){20, {in_section, unlocked}, judge});
}
