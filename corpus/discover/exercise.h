// Exercises a lock that the including file defines as `take` and `give`: first with a thread that has
// to wait, then on the ledger from several threads.
#pragma once
#include "check.h"

static long arrived;

static inline void post_under_lock(long step) {
    take();
    post_entry(step);
    give();
}

static inline void *latecomer(void *unused) {
    __atomic_fetch_add(&arrived, 1, __ATOMIC_SEQ_CST);
    post_under_lock(0);
    return NULL;
}

static inline void keep_a_thread_waiting(void) {
    long before = PEEK(arrived);
    take();
    pthread_t waiter = start_thread(latecomer, NULL);
    AWAIT(PEEK(arrived) != before);
    usleep(5000);
    post_entry(0);
    give();
    join_thread(waiter);
}

static inline void post_many(long id) {
    for (long step = 0; step < STEPS; step++)
        post_under_lock(id * STEPS + step);
}

static inline int exercise(void) {
    enum { WAITS = 4 };
    for (int round = 0; round < WAITS; round++)
        keep_a_thread_waiting();
    post_many(0);
    run_threads(2, post_many);
    CHECK(entries_posted() == 2 * WAITS + 3 * STEPS);
    return pass();
}
