// Figure 3.2: a section's loads come after the stores of every earlier section, even a disjoint
// one. An unlocked write races with the load of y, so only the strict order promises this.
//
// order: strict
// expect: elided
// warning: write-write race
#include "litmus.h"

static long x, y, done1, done2;
static long seen_y, seen_done1, seen_done2;

static void first(void) {
    pthread_mutex_lock(lock);
    POKE(x, 100);
    POKE(done1, 1);
    pthread_mutex_unlock(lock);
}

static void second(void) {
    pthread_mutex_lock(lock);
    seen_y = PEEK(y);
    dawdle(300);
    POKE(done2, 1);
    pthread_mutex_unlock(lock);
}

static void unlocked_writer(void) {
    POKE(y, 300);
    POKE(x, 300);
}

static void observer(void) {
    for (long tries = 0; tries < 1000 && !(seen_done1 = PEEK(done1)); tries++) {
    }
    seen_done2 = PEEK(done2);
}

static void judge(void) {
    CHECK(!(seen_done1 && !seen_done2 && seen_y == 0 && x == 100));
    x = y = done1 = done2 = 0;
}

int main(void) {
    return run_litmus((struct litmus){1500, {first, second, unlocked_writer, observer}, judge});
}
