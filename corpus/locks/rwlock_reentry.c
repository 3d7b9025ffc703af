// A reader may read-lock again but not write-lock; a writer may do neither.
//
// expect: elided
#include "check.h"

static pthread_rwlock_t locks[60];

static void reenter_as_reader(pthread_rwlock_t *lock, long probe) {
    CHECK(pthread_rwlock_rdlock(lock) == 0);
    if (probe == 0) {
        CHECK(pthread_rwlock_trywrlock(lock) == EBUSY);
    } else {
        CHECK((probe == 1 ? pthread_rwlock_rdlock(lock) : pthread_rwlock_tryrdlock(lock)) == 0);
        CHECK(pthread_rwlock_unlock(lock) == 0);
    }
    CHECK(pthread_rwlock_unlock(lock) == 0);
}

static void reenter_as_writer(pthread_rwlock_t *lock, long probe) {
    CHECK(pthread_rwlock_wrlock(lock) == 0);
    if (probe == 0)
        CHECK(pthread_rwlock_tryrdlock(lock) == EBUSY);
    else
        CHECK((probe == 1 ? pthread_rwlock_rdlock(lock) : pthread_rwlock_wrlock(lock)) == EDEADLK);
    CHECK(pthread_rwlock_unlock(lock) == 0);
}

int main(void) {
    for (long i = 0; i < LENGTH(locks); i++) {
        pthread_rwlock_init(&locks[i], NULL);
        reenter_as_reader(&locks[i], i % 3);
        reenter_as_writer(&locks[i], i % 3);
    }
    plain_sections();
    return pass();
}
