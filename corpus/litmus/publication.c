// Figure 3.8: a section that finds a value published has also read that value, although it read the
// value first and the value was written outside the lock.
//
// expect: elided
#include "litmus.h"

static _Alignas(64) long value, published;
static long seen_value, seen_published;

static void publisher(void) {
    POKE(value, 42);
    pthread_mutex_lock(lock);
    published = 1;
    pthread_mutex_unlock(lock);
}

static void consumer(void) {
    pthread_mutex_lock(lock);
    seen_value = PEEK(value);
    dawdle(400);
    seen_published = published;
    pthread_mutex_unlock(lock);
}

static void judge(void) {
    CHECK(!seen_published || seen_value == 42);
    value = published = 0;
}

int main(void) {
    return run_litmus((struct litmus){4000, {publisher, consumer}, judge});
}
