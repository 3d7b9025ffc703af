// Two sections under different locks pass a counter back and forth, so neither can run atomically.
//
// expect: elided
// expect: aborts step_budget log_full
#include "check.h"

enum { ROUNDS = 5, VOLLEYS = 4 };

static long ball[ROUNDS];

static void player(long id) {
    for (long round = 0; round < ROUNDS; round++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        for (long hit = id; hit < 2 * VOLLEYS; hit += 2) {
            while (PEEK(ball[round]) != hit) {
            }
            POKE(ball[round], hit + 1);
        }
        pthread_mutex_unlock(lock);
    }
}

int main(void) {
    run_threads(2, player);
    plain_sections();
    return pass();
}
