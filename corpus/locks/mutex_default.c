// A default mutex excludes, and locking and unlocking it return zero.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

int main(void) {
    check_exclusion(section);
    CHECK(pthread_mutex_destroy(&lock) == 0);
    return pass();
}
