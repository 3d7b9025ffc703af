// A variable in the locking frame of one thread is shared with other threads under the lock.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static long *shared;

static void guest(void) {
    long *pair;
    AWAIT((pair = PEEK(shared)) != NULL);
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_lock(&lock);
        bool equal = pair[0]++ == pair[1]++;
        pthread_mutex_unlock(&lock);
        CHECK(equal);
        dawdle(1000);
    }
    POKE(shared, NULL);
}

static void host(void) {
    // The compiler addresses this relative to the stack or frame pointer, like any private local.
    long pair[2] = {0, 0};
    POKE(shared, pair);
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_lock(&lock);
        pair[0]++;
        dawdle(500);
        pair[1]++;
        pthread_mutex_unlock(&lock);
        dawdle(500);
    }
    AWAIT(PEEK(shared) == NULL);
    CHECK(pair[0] == 2 * STEPS && pair[1] == 2 * STEPS);
}

static void worker(long id) {
    (id == 0 ? host : guest)();
}

static void *visit_main_thread(void *unused) {
    guest();
    return NULL;
}

int main(void) {
    run_threads(2, worker);
    pthread_t visitor = start_thread(visit_main_thread, NULL);
    host();
    join_thread(visitor);
    plain_sections();
    return pass();
}
