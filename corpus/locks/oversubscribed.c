// Thirty-two threads share one core, so they are descheduled while they speculate and while they
// write back long sections.
//
// expect: elided
#include "check.h"

enum { CROWD = 32, SECTIONS = 1500 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long rows[CROWD][64];

static void worker(long id) {
    for (long i = 0; i < SECTIONS; i++) {
        volatile long *row = rows[scramble(id * SECTIONS + i) % CROWD];
        pthread_mutex_lock(&lock);
        long next = row[0] + 1;
        CHECK(row[LENGTH(rows[0]) - 1] == row[0]);
        for (long column = 0; column < LENGTH(rows[0]); column++)
            row[column] = next;
        pthread_mutex_unlock(&lock);
    }
}

int main(void) {
    stay_on_one_core();
    run_threads(CROWD, worker);
    long total = 0;
    for (long i = 0; i < CROWD; i++)
        total += rows[i][0];
    CHECK(total == CROWD * SECTIONS);
    return pass();
}
