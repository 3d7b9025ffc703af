// A recursive mutex keeps its count when the section falls back at an inner level, and its owner
// can take it again with trylock.
//
// expect: elided
// warning: unlock without a lock
#include "check.h"

int main(void) {
    static pthread_mutex_t locks[200];
    for (long i = 0; i < LENGTH(locks); i++) {
        pthread_mutex_t *lock = &locks[i];
        init_mutex(lock, PTHREAD_MUTEX_RECURSIVE);
        CHECK(pthread_mutex_lock(lock) == 0);
        CHECK(pthread_mutex_lock(lock) == 0);
        CHECK(pthread_mutex_trylock(lock) == 0);
        if (i % 2)
            force_fallback();
        for (int level = 0; level < 3; level++)
            CHECK(pthread_mutex_unlock(lock) == 0);
        CHECK(pthread_mutex_unlock(lock) == EPERM);
    }
    plain_sections();
    return pass();
}
