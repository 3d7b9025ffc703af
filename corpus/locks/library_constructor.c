// Locks work in a library's constructor and destructor, and one taken before main can be released
// in it.
//
// library: constructor
// expect: elided
#include "check.h"

extern pthread_mutex_t left_locked;
extern long posted_in_constructor;

static void section(long step) {
    pthread_mutex_lock(&left_locked);
    post_entry(step);
    pthread_mutex_unlock(&left_locked);
}

int main(void) {
    CHECK(posted_in_constructor == CONTENDED_STEPS);
    CHECK(pthread_mutex_trylock(&left_locked) == EBUSY);
    CHECK(pthread_mutex_unlock(&left_locked) == 0);
    check_exclusion(section);
    return pass();
}
