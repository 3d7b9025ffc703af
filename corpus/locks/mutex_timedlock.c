// Sections entered by timedlock exclude each other.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void section(long step) {
    struct timespec deadline = distant_deadline(CLOCK_REALTIME);
    CHECK(pthread_mutex_timedlock(&lock, &deadline) == 0);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
