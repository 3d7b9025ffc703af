// An empty section waits out the readers that saw an old pointer, so its target can be reused.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long versions[2] = {1, 0}, *newest = &versions[0];
static long finished;

static void updater(void) {
    for (long i = 1; i <= STEPS; i++) {
        long *old = newest;
        versions[i % 2] = 1;
        POKE(newest, &versions[i % 2]);
        pthread_mutex_lock(&lock);
        pthread_mutex_unlock(&lock);
        *old = 0;
        dawdle(scramble(i) % 2000);
    }
    POKE(finished, 1);
}

static void reader(void) {
    while (!PEEK(finished)) {
        pthread_mutex_lock(&lock);
        long *version = PEEK(newest);
        dawdle(300);
        long alive = *version;
        pthread_mutex_unlock(&lock);
        CHECK(alive);
        dawdle(100);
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
