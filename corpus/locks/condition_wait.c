// A condition wait releases and retakes its mutex inside libc, and no wake-up is lost.
//
// expect: elided
// expect: aborts condition_wait
#include "check.h"

enum { TURNS = 300 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long turn;

static void take_turns(long id) {
    for (long i = 0; i < TURNS; i++) {
        pthread_mutex_lock(&lock);
        while (turn % 3 != id)
            CHECK(pthread_cond_wait(&changed, &lock) == 0);
        post_entry(turn++);
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&lock);
    }
}

int main(void) {
    run_threads(3, take_turns);
    CHECK(entries_posted() == 3 * TURNS);
    plain_sections();
    return pass();
}
