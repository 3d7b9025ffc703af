// A companion to figure 3.4: locking and unlocking are fences, even around an empty section.
//
// expect: elided
#include "litmus.h"

static _Alignas(64) long x, y;
static long seen_x, seen_y;

static void first(void) {
    POKE(x, 1);
    pthread_mutex_lock(lock);
    pthread_mutex_unlock(lock);
    seen_y = PEEK(y);
}

static void second(void) {
    POKE(y, 1);
    pthread_mutex_lock(other_lock);
    pthread_mutex_unlock(other_lock);
    seen_x = PEEK(x);
}

static void judge(void) {
    CHECK(seen_x || seen_y);
    x = y = 0;
}

int main(void) {
    return run_litmus((struct litmus){10000, {first, second}, judge});
}
