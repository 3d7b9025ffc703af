// Time stamps taken under a lock come out in lock order. Each is taken before the section reads any
// shared data, so no conflict gives a stale one away.
//
// expect: elided
// expect: aborts clock_read
#include "check.h"
#include <x86intrin.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long latest;

static void section(long step) {
    struct timespec now;
    pthread_mutex_lock(&lock);
    clock_gettime(CLOCK_MONOTONIC, &now);
    dawdle(scramble(step) % 1000);
    long stamp = now.tv_sec * 1000000000 + now.tv_nsec, previous = latest;
    latest = stamp;
    pthread_mutex_unlock(&lock);
    CHECK(stamp >= previous);
}

int main(void) {
    contend(section);

    // Counters of different cores need not agree, so the raw one is only shown to end speculation.
    pthread_mutex_lock(&lock);
    latest = __rdtsc();
    pthread_mutex_unlock(&lock);
    CHECK(latest != 0);
    plain_sections();
    return pass();
}
