// A mutex explicitly typed as normal excludes. glibc sets an extra bit in its kind field.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock;

static void section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

int main(void) {
    init_mutex(&lock, PTHREAD_MUTEX_NORMAL);
    check_exclusion(section);
    return pass();
}
