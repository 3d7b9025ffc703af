// Figure 3.4: a fence inside a section makes the earlier store visible before the later load.
//
// expect: elided
// expect: aborts fence
#include "litmus.h"
#include <emmintrin.h>

static long x, y, seen_x, seen_y;

static void in_section(void) {
    pthread_mutex_lock(lock);
    POKE(x, 1);
    _mm_mfence();
    seen_y = PEEK(y);
    dawdle(200);
    pthread_mutex_unlock(lock);
}

static void unlocked(void) {
    POKE(y, 1);
    _mm_mfence();
    seen_x = PEEK(x);
}

static void judge(void) {
    CHECK(seen_x || seen_y);
    x = y = 0;
}

int main(void) {
    return run_litmus((struct litmus){4000, {in_section, unlocked}, judge});
}
