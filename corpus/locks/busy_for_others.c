// Once a thread is known to be inside a section, its mutex is busy for the others: trylock,
// timedlock, clocklock and destroy fail.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 20 };

static pthread_mutex_t locks[ROUNDS];
static long entered, probed;

static void hold(long round) {
    pthread_mutex_lock(&locks[round]);
    POKE(entered, round + 1);
    while (PEEK(probed) <= round)
        dawdle(10);
    pthread_mutex_unlock(&locks[round]);
}

static void probe(long round) {
    const struct timespec past = {1, 0};
    pthread_mutex_t *lock = &locks[round];
    AWAIT(PEEK(entered) > round);
    CHECK(pthread_mutex_trylock(lock) == EBUSY);
    CHECK(pthread_mutex_timedlock(lock, &past) == ETIMEDOUT);
    CHECK(pthread_mutex_clocklock(lock, CLOCK_MONOTONIC, &past) == ETIMEDOUT);
    CHECK(pthread_mutex_destroy(lock) == EBUSY);
    POKE(probed, round + 1);
}

static void worker(long id) {
    for (long round = 0; round < ROUNDS; round++)
        (id == 0 ? hold : probe)(round);
}

int main(void) {
    run_threads(2, worker);
    plain_sections();
    return pass();
}
