// Sections entered by trylock exclude each other, and trylock succeeds on a free mutex.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void section(long step) {
    int error;
    while ((error = pthread_mutex_trylock(&lock)) != 0) {
        CHECK(error == EBUSY && step >= SOLO_STEPS);
        sched_yield();
    }
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
