// Ten thousand short-lived threads each run a section, and the state kept for them is reclaimed.
//
// expect: elided
#include "check.h"

enum { BATCHES = 2500, BATCH = 4 };

static long resident_pages(void) {
    long pages;
    FILE *statm = fopen("/proc/self/statm", "r");
    CHECK(statm && fscanf(statm, "%*d %ld", &pages) == 1);
    fclose(statm);
    return pages;
}

static void *post_once(void *step) {
    ledger_section((long)step);
    return NULL;
}

int main(void) {
    // Waking another core for each thread would take most of the time.
    stay_on_one_core();

    long before = resident_pages();
    for (long batch = 0; batch < BATCHES; batch++) {
        pthread_t threads[BATCH];
        for (long i = 0; i < BATCH; i++)
            threads[i] = start_thread(post_once, (void *)(batch + i));
        for (long i = 0; i < BATCH; i++)
            join_thread(threads[i]);
    }
    CHECK(entries_posted() == BATCHES * BATCH);
    CHECK(resident_pages() - before < BATCHES * BATCH);
    plain_sections();
    return pass();
}
