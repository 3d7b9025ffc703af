// Adjacent bytes of one word, each under its own lock, do not overwrite each other.
//
// expect: elided
#include "check.h"

static pthread_mutex_t locks[THREADS];
static _Alignas(8) uint8_t bytes[THREADS];

static void worker(long id) {
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_lock(&locks[id]);
        uint8_t seen = bytes[id]++;
        dawdle(200);
        pthread_mutex_unlock(&locks[id]);
        CHECK(seen == (uint8_t)i);
    }
}

int main(void) {
    run_threads(THREADS, worker);
    plain_sections();
    return pass();
}
