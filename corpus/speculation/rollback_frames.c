// A rollback undoes stores to the locking frame and to its callers' frames.
//
// expect: elided
// expect: aborts system_call
#include "check.h"

static NOINLINE void section(long *callers, long step) {
    long own = step;
    escape(&own);
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    own++;
    for (long i = 0; i < 100; i += 9)
        callers[i]++;
    escape(&own);
    if (step % 2)
        force_fallback();
    pthread_mutex_unlock(lock);
    CHECK(own == step + 1);
}

static void worker(long id) {
    long counts[100] = {0};
    for (long step = 0; step < SOLO_STEPS; step++)
        section(counts, step);
    for (long i = 0; i < LENGTH(counts); i++)
        CHECK(counts[i] == (i % 9 ? 0 : SOLO_STEPS));
}

int main(void) {
    worker(0);
    run_threads(2, worker);
    return pass();
}
