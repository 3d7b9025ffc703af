// Repeats a litmus test. The tests are the examples of Amitabha Roy's dissertation on software lock
// elision for x86 machine code, and carry its figure numbers. Its atomic blocks become sections
// under one mutex, unless the example is about different locks.
#pragma once
#include "check.h"

// Each round has two unused mutexes, so that earlier fallbacks do not pause speculation.
static pthread_mutex_t *lock, *other_lock;

struct litmus {
    long rounds;
    // One for each thread.
    void (*roles[4])(void);
    // Runs after each round: checks its outcome and restores the initial state.
    void (*judge)(void);
};
static struct litmus running;
static long role_count, arrivals, rounds_judged;
static struct timespec time_limit;

static inline bool out_of_time(void) {
    struct timespec now = deadline_in(CLOCK_MONOTONIC, 0);
    return now.tv_sec != time_limit.tv_sec ? now.tv_sec > time_limit.tv_sec
                                           : now.tv_nsec > time_limit.tv_nsec;
}

// The last thread to finish a round judges it. The others spin for a while before they yield, so
// that they start the next round together.
static inline void finish_round(long round) {
    if (__atomic_add_fetch(&arrivals, 1, __ATOMIC_SEQ_CST) == (round + 1) * role_count) {
        running.judge();
        lock = fresh_mutex();
        other_lock = fresh_mutex();
        if (out_of_time())
            running.rounds = round + 1;
        POKE(rounds_judged, round + 1);
    }
    for (long spins = 0; PEEK(rounds_judged) <= round; spins++) {
        if (spins > 2000)
            sched_yield();
    }
}

static inline void play_role(long id) {
    for (long round = 0; round < running.rounds; round++) {
        dawdle(scramble(round * role_count + id) % 400);
        running.roles[id]();
        finish_round(round);
    }
}

// On a busy machine each round can cost a time slice, so the rounds end early after 150 ms.
static inline int run_litmus(struct litmus test) {
    running = test;
    while (role_count < LENGTH(test.roles) && test.roles[role_count])
        role_count++;
    lock = fresh_mutex();
    other_lock = fresh_mutex();
    time_limit = deadline_in(CLOCK_MONOTONIC, 150);
    run_threads(role_count, play_role);
    plain_sections();
    return pass();
}
