// A timed wait that expires retakes the mutex inside libc, and from then on excludes the sections
// that began while it slept.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static const struct timespec past = {1, 0};

static void waiting_section(long step) {
    pthread_mutex_lock(&lock);
    int error = step % 32 ? pthread_cond_timedwait(&never, &lock, &past)
                          : pthread_cond_clockwait(&never, &lock, CLOCK_MONOTONIC, &past);
    CHECK(error == ETIMEDOUT || error == 0);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

static void section(long step) {
    if (step % 16 == 0) {
        waiting_section(step);
        return;
    }
    pthread_mutex_lock(&lock);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
