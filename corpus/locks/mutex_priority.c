// A priority-inheriting mutex is really taken, because the kernel must know its owner.
//
// expect: never-elided
#include "check.h"

static pthread_mutex_t lock;

static void worker(long id) {
    for (long step = 0; step < SOLO_STEPS; step++) {
        CHECK(pthread_mutex_lock(&lock) == 0);
        post_entry(step);
        CHECK(pthread_mutex_unlock(&lock) == 0);
    }
}

int main(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    CHECK(pthread_mutex_init(&lock, &attributes) == 0);
    run_threads(2, worker);
    CHECK(entries_posted() == 2 * SOLO_STEPS);
    return pass();
}
