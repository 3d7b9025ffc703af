// Threads run their first sections when no more address space can be mapped.
//
// expect: elided
#include "check.h"
#include <sys/resource.h>

static pthread_barrier_t barrier;

static void worker(long id) {
    struct rlimit original;
    CHECK(getrlimit(RLIMIT_AS, &original) == 0);
    pthread_barrier_wait(&barrier);
    if (id == 0)
        CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){0, original.rlim_max}) == 0);
    pthread_barrier_wait(&barrier);
    for (long step = 0; step < STEPS; step++)
        ledger_section(step);
    pthread_barrier_wait(&barrier);
    if (id == 0)
        CHECK(setrlimit(RLIMIT_AS, &original) == 0);
}

int main(void) {
    plain_sections();
    pthread_barrier_init(&barrier, NULL, THREADS);
    run_threads(THREADS, worker);
    CHECK(entries_posted() == THREADS * STEPS);
    return pass();
}
