// A section that asserts ownership by reading the mutex's own fields finds itself there.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static __thread pid_t self;

static void section(long step) {
    if (!self)
        self = gettid();
    pthread_mutex_lock(&lock);
    CHECK(PEEK(lock.__data.__owner) == self);
    CHECK(PEEK(lock.__data.__lock) != 0);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    plain_sections();
    return pass();
}
