// Unlocking a checked mutex that the caller does not hold fails with EPERM, inside another section
// or outside. glibc lets a free default mutex be unlocked, and some programs rely on that.
//
// expect: elided
// warning: unlock without a lock
#include "check.h"

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t checked = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

static void section(long step) {
    CHECK(pthread_mutex_unlock(&checked) == EPERM);
    pthread_mutex_lock(&outer);
    CHECK(pthread_mutex_unlock(&recursive) == EPERM);
    post_entry(step);
    pthread_mutex_unlock(&outer);

    // Meanwhile the other threads try to unlock this one.
    CHECK(pthread_mutex_lock(&checked) == 0);
    dawdle(50);
    CHECK(pthread_mutex_unlock(&checked) == 0);
}

int main(void) {
    CHECK(pthread_mutex_unlock(&outer) == 0);
    check_exclusion(section);
    plain_sections();
    return pass();
}
