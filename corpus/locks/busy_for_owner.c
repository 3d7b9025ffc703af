// To the thread inside a section its mutex is busy: trylock, timedlock, clocklock and destroy fail.
//
// expect: elided
#include "check.h"

static const struct timespec past = {1, 0};

static void check_busy(pthread_mutex_t *lock, long probe) {
    switch (probe) {
    case 0:
        CHECK(pthread_mutex_trylock(lock) == EBUSY);
        break;
    case 1:
        CHECK(pthread_mutex_timedlock(lock, &past) == ETIMEDOUT);
        break;
    case 2:
        CHECK(pthread_mutex_clocklock(lock, CLOCK_MONOTONIC, &past) == ETIMEDOUT);
        break;
    default:
        CHECK(pthread_mutex_destroy(lock) == EBUSY);
    }
}

int main(void) {
    for (long i = 0; i < 100; i++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        check_busy(lock, i % 4);
        pthread_mutex_unlock(lock);
        CHECK(pthread_mutex_destroy(lock) == 0);
    }
    plain_sections();
    return pass();
}
