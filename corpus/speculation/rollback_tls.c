// A rollback undoes stores to thread-local variables and to errno, and a commit keeps them.
//
// expect: elided
// expect: aborts system_call
#include "check.h"

static __thread long count;

static void worker(long id) {
    for (long step = 0; step < SOLO_STEPS; step++) {
        pthread_mutex_t *lock = fresh_mutex();
        errno = EDOM;
        pthread_mutex_lock(lock);
        int on_entry = errno;
        count++;
        escape(&count);
        strtol("99999999999999999999999", NULL, 10);
        if (step % 2)
            force_fallback();
        pthread_mutex_unlock(lock);
        CHECK(on_entry == EDOM && errno == ERANGE && count == step + 1);
    }
}

int main(void) {
    worker(0);
    run_threads(2, worker);
    return pass();
}
