// A thread cancelled inside a section, at a test or in a condition wait, keeps its stores and runs
// the clean-up handler that unlocks.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 20 };

static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static long entered, cleaned;

static void clean_up(void *lock) {
    cleaned++;
    CHECK(pthread_mutex_unlock(lock) == 0);
}

static void *victim(void *lock) {
    pthread_mutex_lock(lock);
    pthread_cleanup_push(clean_up, lock);
    entered++;
    for (;;) {
        if (entered % 2)
            pthread_testcancel();
        else
            pthread_cond_wait(&never, lock);
    }
    pthread_cleanup_pop(0);
    return NULL;
}

int main(void) {
    for (long round = 1; round <= ROUNDS; round++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_t thread = start_thread(victim, lock);
        dawdle(scramble(round) % 200000);
        CHECK(pthread_cancel(thread) == 0);
        CHECK(join_thread(thread) == PTHREAD_CANCELED);
        CHECK(entered == round && cleaned == round);
        CHECK(pthread_mutex_destroy(lock) == 0);
    }
    plain_sections();
    return pass();
}
