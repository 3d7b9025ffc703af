// Figure 3.2 folded onto two threads, so that two cores can show the forbidden outcome: one thread
// plays the unlocked writer, the first section and the observer in turn.
//
// order: strict
// expect: elided
#include "litmus.h"

static long x, y, done, seen_y, seen_done;

static void writer(void) {
    POKE(y, 300);
    pthread_mutex_lock(lock);
    x = 100;
    pthread_mutex_unlock(lock);
    seen_done = PEEK(done);
}

static void reader(void) {
    pthread_mutex_lock(lock);
    seen_y = PEEK(y);
    dawdle(300);
    POKE(done, 1);
    pthread_mutex_unlock(lock);
}

static void judge(void) {
    CHECK(x == 100 && (seen_done || seen_y == 300));
    x = y = done = 0;
}

int main(void) {
    return run_litmus((struct litmus){4000, {writer, reader}, judge});
}
