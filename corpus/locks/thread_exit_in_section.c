// pthread_exit inside a section unwinds to the clean-up handler, which ends the section.
//
// expect: elided
// [longjmp] build: -fno-exceptions
// [unwind] build: -fexceptions
#include "check.h"

enum { ROUNDS = 20 };

static long entered, cleaned;

static void clean_up(void *lock) {
    cleaned++;
    CHECK(pthread_mutex_unlock(lock) == 0);
}

static void *quitter(void *lock) {
    pthread_mutex_lock(lock);
    pthread_cleanup_push(clean_up, lock);
    entered++;
    pthread_exit(lock);
    pthread_cleanup_pop(0);
    return NULL;
}

int main(void) {
    for (long round = 1; round <= ROUNDS; round++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_t first = start_thread(quitter, lock), second = start_thread(quitter, lock);
        CHECK(join_thread(first) == lock && join_thread(second) == lock);
        CHECK(entered == 2 * round && cleaned == 2 * round);
    }
    plain_sections();
    return pass();
}
