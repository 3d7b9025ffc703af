// The vDSO's clocks, read inside a section, lie between readings taken before and after it.
//
// expect: elided
#include "check.h"
#include <sys/time.h>

static long nanoseconds(clockid_t clock) {
    struct timespec now;
    CHECK(clock_gettime(clock, &now) == 0);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

int main(void) {
    const clockid_t clocks[] = {CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW,
                                CLOCK_BOOTTIME};
    for (long step = 0; step < 200; step++) {
        clockid_t clock = clocks[step % LENGTH(clocks)];
        pthread_mutex_t *lock = fresh_mutex();
        struct timeval day;
        long before = nanoseconds(clock);
        pthread_mutex_lock(lock);
        long inside = nanoseconds(clock);
        if (step % 3 == 0)
            CHECK(time(NULL) > 0 && gettimeofday(&day, NULL) == 0 && day.tv_sec > 0);
        pthread_mutex_unlock(lock);
        CHECK(before <= inside && inside <= nanoseconds(clock));
    }
    plain_sections();
    return pass();
}
