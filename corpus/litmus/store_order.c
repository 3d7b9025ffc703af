// Figure 3.3: an observer never sees the stores of two sections interleaved, even disjoint ones.
//
// expect: elided
#include "litmus.h"

static long x, y, z, w, padding[2][32];
static bool interleaved;

// The stores in between lengthen the write-back.
static void store_pair(long *early, long *between, long *late) {
    pthread_mutex_lock(lock);
    POKE(*early, 100);
    for (long i = 0; i < LENGTH(padding[0]); i++)
        POKE(between[i], i);
    POKE(*late, 100);
    pthread_mutex_unlock(lock);
}

static void first(void) {
    store_pair(&x, padding[0], &y);
}

static void second(void) {
    store_pair(&z, padding[1], &w);
}

static void observer(void) {
    for (long tries = 0; tries < 500; tries++)
        interleaved |= PEEK(x) == 100 && PEEK(z) == 0 && PEEK(w) == 100 && PEEK(y) == 0;
    // More generally, the two are never both begun and both unfinished.
    for (long tries = 0; tries < 500; tries++)
        interleaved |=
            PEEK(x) == 100 && PEEK(z) == 100 && PEEK(w) == 0 && PEEK(y) == 0 && PEEK(w) == 0;
}

static void judge(void) {
    CHECK(!interleaved);
    x = y = z = w = 0;
}

int main(void) {
    return run_litmus((struct litmus){1500, {first, second, observer}, judge});
}
