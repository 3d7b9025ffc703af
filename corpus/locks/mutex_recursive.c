// A recursive mutex stays held until it has been unlocked as often as it was locked.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

static void descend(long step, long depth) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    if (depth > 0)
        descend(step, depth - 1);
    audit_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

static void section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    descend(step, step % 4);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

int main(void) {
    check_exclusion(section);
    CHECK(pthread_mutex_destroy(&lock) == 0);
    return pass();
}
