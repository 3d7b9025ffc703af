// Sections that read one heap buffer more often than the log can hold, and write nothing. Between
// two batches the buffer changes, so a copy that was kept would be stale.
#include "dense.h"

enum { READING_PASSES = 64 };
static struct cell *table;
static long stirs;

static void work(long id) {
    (void)id;
    for (long step = 0; step < SECTIONS / 2; step++) {
        long sum = 0;
        pthread_mutex_lock(&lock);
        for (int pass = 0; pass < READING_PASSES; pass++) {
            for (long i = 0; i < CELLS; i++)
                sum += ((volatile struct cell *)table)[i].count;
        }
        pthread_mutex_unlock(&lock);
        CHECK(sum == stirs * PASSES * READING_PASSES * CELLS);
    }
}

int main(void) {
    table = new_buffer();
    for (stirs = 1; stirs <= 2; stirs++) {
        stir(table);
        run_threads(2, work);
    }
    return pass();
}
