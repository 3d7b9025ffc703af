// An error-checking mutex excludes, and refuses a second lock by its owner.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;

static void section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

static void relocking_section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    CHECK(pthread_mutex_lock(&lock) == EDEADLK);
    CHECK(pthread_mutex_trylock(&lock) == EBUSY);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

int main(void) {
    check_exclusion(section);
    check_exclusion(relocking_section);
    return pass();
}
