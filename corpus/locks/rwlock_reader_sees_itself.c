// A reader that looks at its own rwlock finds it held, though readers keep no read log.
//
// expect: elided
// expect: aborts lock_use
#include "check.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static volatile long data = 1;

static NOINLINE unsigned read_section(bool looks) {
    pthread_rwlock_rdlock(&lock);
    unsigned seen = looks ? PEEK(lock.__data.__readers) >> 3 : data;
    pthread_rwlock_unlock(&lock);
    return seen;
}

int main(void) {
    // A reader that has needed a log keeps one for a while, so the looks are far apart.
    for (long step = 1; step <= 6000; step++)
        CHECK(read_section(step % 2000 == 0) == 1);
    return pass();
}
