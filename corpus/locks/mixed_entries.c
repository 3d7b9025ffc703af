// Every way into a mutex excludes every other, and sections that must hold the real lock exclude
// those that speculate.
//
// expect: elided
// expect: aborts system_call
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct timespec deadline;

static void section(long step) {
    if (step % 16 == 0) {
        pthread_mutex_lock(&lock);
        force_fallback();
    } else if (step % 4 == 1) {
        AWAIT(pthread_mutex_trylock(&lock) == 0);
    } else if (step % 4 == 2) {
        CHECK(pthread_mutex_timedlock(&lock, &deadline) == 0);
    } else {
        CHECK(pthread_mutex_lock(&lock) == 0);
    }
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    deadline = distant_deadline(CLOCK_REALTIME);
    check_exclusion(section);
    return pass();
}
