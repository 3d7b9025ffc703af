// The try, timed and clock forms of a rwlock exclude each other.
//
// expect: elided
#include "check.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static struct timespec realtime, monotonic;

static void section(long step) {
    if (step % 3 == 0)
        AWAIT(pthread_rwlock_tryrdlock(&lock) == 0);
    else if (step % 3 == 1)
        CHECK(pthread_rwlock_timedrdlock(&lock, &realtime) == 0);
    else
        CHECK(pthread_rwlock_clockrdlock(&lock, CLOCK_MONOTONIC, &monotonic) == 0);
    audit_entry(~step);
    pthread_rwlock_unlock(&lock);

    if (step % 3 == 0)
        AWAIT(pthread_rwlock_trywrlock(&lock) == 0);
    else if (step % 3 == 1)
        CHECK(pthread_rwlock_timedwrlock(&lock, &realtime) == 0);
    else
        CHECK(pthread_rwlock_clockwrlock(&lock, CLOCK_MONOTONIC, &monotonic) == 0);
    post_entry(step);
    pthread_rwlock_unlock(&lock);
}

int main(void) {
    realtime = distant_deadline(CLOCK_REALTIME);
    monotonic = distant_deadline(CLOCK_MONOTONIC);
    check_exclusion(section);
    return pass();
}
