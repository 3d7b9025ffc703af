// A section may end several frames below the one that began it, and those frames live on.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static NOINLINE void finish(long step, long depth) {
    long local[4] = {step, depth, ~step, ~depth};
    escape(local);
    if (depth > 0) {
        finish(step, depth - 1);
    } else {
        post_entry(step);
        pthread_mutex_unlock(&lock);
    }
    CHECK(local[0] == step && local[1] == depth && local[2] == ~step && local[3] == ~depth);
}

static void section(long step) {
    pthread_mutex_lock(&lock);
    finish(step, step % 5);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
