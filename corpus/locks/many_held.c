// A thread holds 200 locks at once, and each of them excludes a thread that takes only that one.
//
// expect: elided
#include "check.h"

enum { CELLS = 200, SWEEPS = 100 };

static struct cell {
    pthread_mutex_t lock;
    long count;
} cells[CELLS];

static void sweep(void) {
    for (long i = 0; i < CELLS; i++)
        pthread_mutex_lock(&cells[i].lock);
    for (long i = 0; i < CELLS; i++)
        cells[i].count++;
    for (long i = 0; i < CELLS; i++)
        pthread_mutex_unlock(&cells[i].lock);
}

static void visit_each(void) {
    for (long i = 0; i < CELLS; i++) {
        pthread_mutex_lock(&cells[i].lock);
        cells[i].count++;
        pthread_mutex_unlock(&cells[i].lock);
    }
}

static void worker(long id) {
    for (long i = 0; i < SWEEPS; i++)
        (id % 2 ? sweep : visit_each)();
}

int main(void) {
    run_threads(THREADS, worker);
    for (long i = 0; i < CELLS; i++)
        CHECK(cells[i].count == THREADS * SWEEPS);
    plain_sections();
    return pass();
}
