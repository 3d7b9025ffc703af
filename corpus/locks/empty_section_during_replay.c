// A section that waits out readers also waits for one that is checking its reads. The pointer keeps
// returning to its old value, and the reader reads so much that the wait fits inside that check.
//
// expect: elided
// [empty] build: -DLOOKS_AROUND=0
// [reading] build: -DLOOKS_AROUND=1
// [reading] order: strict
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long versions[2] = {1, 0}, *newest = &versions[0];
static volatile long ballast[450];
static long finished;

static void updater(void) {
    for (long i = 1; i <= 10 * STEPS; i++) {
        long *old = newest;
        versions[i % 2] = 1;
        POKE(newest, &versions[i % 2]);
        pthread_mutex_lock(&lock);
        if (LOOKS_AROUND)
            CHECK(ballast[0] == 0);
        pthread_mutex_unlock(&lock);
        *old = 0;
        dawdle(scramble(i) % 200);
    }
    POKE(finished, 1);
}

static void reader(void) {
    while (!PEEK(finished)) {
        pthread_mutex_lock(&lock);
        long *version = PEEK(newest), alive = 0;
        for (long i = 0; i < LENGTH(ballast); i++)
            alive += ballast[i];
        alive += PEEK(*version);
        pthread_mutex_unlock(&lock);
        CHECK(alive);
    }
}

static void worker(long id) {
    (id == 0 ? updater : reader)();
}

int main(void) {
    run_threads(2, worker);
    plain_sections();
    return pass();
}
