// Sections run in the destructors of thread-specific data, in the last moments of a thread.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 15 };

static pthread_key_t key;

static void destroy(void *remaining) {
    ledger_section((long)remaining);
    pthread_setspecific(key, (void *)((long)remaining - 1));
}

static void worker(long id) {
    pthread_setspecific(key, (void *)3);
}

int main(void) {
    CHECK(pthread_key_create(&key, destroy) == 0);
    for (long i = 0; i < ROUNDS; i++)
        run_threads(THREADS, worker);
    CHECK(entries_posted() == ROUNDS * THREADS * 3);
    return pass();
}
