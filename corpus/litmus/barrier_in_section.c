// Figure 2.5: two threads meet at a barrier built from an inner lock, while one of them holds an
// outer lock throughout. Flattening the nested sections into one transaction would never finish.
//
// expect: elided
#include "litmus.h"

static long x;

static void store(long value) {
    pthread_mutex_lock(lock);
    x = value;
    pthread_mutex_unlock(lock);
}

static void wait_for(long value) {
    for (long seen = 0; seen != value; dawdle(100)) {
        pthread_mutex_lock(lock);
        seen = x;
        pthread_mutex_unlock(lock);
    }
}

static void first(void) {
    pthread_mutex_lock(other_lock);
    store(100);
    wait_for(200);
    pthread_mutex_unlock(other_lock);
}

static void second(void) {
    wait_for(100);
    store(200);
}

static void judge(void) {
    CHECK(x == 200);
    x = 0;
}

int main(void) {
    return run_litmus((struct litmus){20, {first, second}, judge});
}
