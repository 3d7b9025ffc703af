// Sections entered by clocklock exclude each other, and an unsupported clock is refused even when
// the mutex is free.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void section(long step) {
    struct timespec deadline = distant_deadline(CLOCK_MONOTONIC);
    CHECK(pthread_mutex_clocklock(&lock, CLOCK_MONOTONIC, &deadline) == 0);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    struct timespec deadline = {0, 0};
    CHECK(pthread_mutex_clocklock(&lock, CLOCK_THREAD_CPUTIME_ID, &deadline) == EINVAL);
    return pass();
}
