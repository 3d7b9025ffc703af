// Readers of a rwlock that load far more than the read log holds, from too many pages to copy.
#include "check.h"

enum { PAGES = 256, LOADS = 100000, SECTIONS = 200 };

static pthread_rwlock_t reading_lock = PTHREAD_RWLOCK_INITIALIZER;

int main(void) {
    volatile char *table = map_pages(PAGES, PROT_READ | PROT_WRITE);
    for (long step = 0; step < SECTIONS; step++) {
        long total = 0;
        table[0] = 1;
        pthread_rwlock_rdlock(&reading_lock);
        for (long i = 0; i < LOADS; i++)
            total += table[i % PAGES * PAGE + i / PAGES];
        pthread_rwlock_unlock(&reading_lock);
        CHECK(total == 1);
    }
    return pass();
}
