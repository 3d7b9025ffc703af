// A section returns from the frames that began it and overwrites them. A rollback must bring those
// frames back.
//
// expect: elided
// expect: aborts system_call
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static NOINLINE long acquire(pthread_mutex_t *mutex, long depth) {
    long local[8] = {depth};
    escape(local);
    if (depth > 0)
        local[0] += acquire(mutex, depth - 1);
    else
        pthread_mutex_lock(mutex);
    escape(local);
    return local[0];
}

static NOINLINE void overwrite_stack(void) {
    volatile long junk[96];
    for (long i = 0; i < LENGTH(junk); i++)
        junk[i] = -1;
}

static void section(long step) {
    CHECK(acquire(&lock, 3) == 6);
    overwrite_stack();
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    for (long i = 0; i < 50; i++) {
        pthread_mutex_t *mutex = fresh_mutex();
        CHECK(acquire(mutex, 3) == 6);
        overwrite_stack();
        force_fallback();
        pthread_mutex_unlock(mutex);
    }
    return pass();
}
