// Provokes doomed sections. A writer keeps two words equal under a lock. A reader loads one,
// dawdles while the writer commits, loads the other, and acts on their difference, which under a
// real lock is always zero. The pair changes often, so that speculation is never paused for long.
#pragma once
#include "check.h"

#ifndef PAIRS
#define PAIRS 64
#endif
enum { READS_PER_PAIR = 40 };

static struct pair {
    pthread_mutex_t lock;
    long first __attribute__((aligned(64)));
    long second __attribute__((aligned(64)));
} pairs[PAIRS];

static long current_pair;
static long (*act_on)(long difference);

static inline void write_pairs(void) {
    for (long index; (index = PEEK(current_pair)) < PAIRS;) {
        struct pair *pair = &pairs[index];
        pthread_mutex_lock(&pair->lock);
        pair->first++;
        pair->second++;
        pthread_mutex_unlock(&pair->lock);
        dawdle(1000);
    }
}

static inline void read_pairs(void) {
    for (long index = 0; index < PAIRS; POKE(current_pair, ++index)) {
        struct pair *pair = &pairs[index];
        for (long i = 0; i < READS_PER_PAIR; i++) {
            pthread_mutex_lock(&pair->lock);
            long first = pair->first;
            dawdle(1000);
            long result = act_on(pair->second - first);
            pthread_mutex_unlock(&pair->lock);
            CHECK(result == 0);
            dawdle(200);
        }
    }
}

static inline void read_or_write_pairs(long id) {
    (id == 0 ? write_pairs : read_pairs)();
}

static inline void unexpected_signal(int number, siginfo_t *info, void *context) {
    CHECK(!"the program saw a doomed section's signal");
}

// `action` must return zero for a difference of zero, and may do any harm otherwise.
static inline void provoke_doomed_sections(long (*action)(long difference)) {
    act_on = action;
    run_threads(2, read_or_write_pairs);
}

static inline void forbid_fault_signals(void) {
    const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP};
    for (long i = 0; i < LENGTH(faults); i++)
        handle_signal(faults[i], unexpected_signal, 0);
}

// Reads a valid address for a difference of zero, and the unmapped first page otherwise.
static inline long load_through_bad_pointer(long difference) {
    static long zero;
    volatile long *volatile pointer = difference ? NULL : &zero;
    return *pointer;
}
