// A rwlock's writers exclude each other and its readers, whichever side it prefers.
//
// expect: elided
#include "check.h"

static pthread_rwlock_t prefers_readers = PTHREAD_RWLOCK_INITIALIZER;
static pthread_rwlock_t prefers_writers = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
static pthread_rwlock_t *lock;

static void section(long step) {
    CHECK(pthread_rwlock_rdlock(lock) == 0);
    audit_entry(~step);
    CHECK(pthread_rwlock_unlock(lock) == 0);
    CHECK(pthread_rwlock_wrlock(lock) == 0);
    post_entry(step);
    CHECK(pthread_rwlock_unlock(lock) == 0);
}

int main(void) {
    lock = &prefers_readers;
    check_exclusion(section);
    lock = &prefers_writers;
    check_exclusion(section);
    return pass();
}
