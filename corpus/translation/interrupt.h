// Sends signals to a thread that spends nearly all its time inside sections.
#pragma once
#include "check.h"
#include <semaphore.h>

enum { SIGNALS = 200 };

static sem_t acknowledged;
static pthread_t interrupted_thread;
static long all_sent;

// The handler of SIGUSR1 calls this once for each signal.
static inline void acknowledge(void) {
    sem_post(&acknowledged);
}

static inline void *send_signals(void *unused) {
    for (long i = 0; i < SIGNALS; i++) {
        dawdle(scramble(i) % 10000);
        CHECK(pthread_kill(interrupted_thread, SIGUSR1) == 0);
        CHECK(sem_wait(&acknowledged) == 0);
    }
    POKE(all_sent, 1);
    return NULL;
}

// Repeats `section` on this thread until SIGNALS signals have been handled. A signal that is lost,
// or whose handler is rolled back, leaves the sender waiting.
static inline void interrupt_sections(void (*section)(long step)) {
    sem_init(&acknowledged, 0, 0);
    interrupted_thread = pthread_self();
    pthread_t sender = start_thread(send_signals, NULL);
    long steps = 0;
    while (!PEEK(all_sent))
        section(steps++);
    join_thread(sender);
    CHECK(entries_posted() == steps);
    CHECK(sem_trywait(&acknowledged) == -1);
    plain_sections();
}

static inline bool is_blocked(int number) {
    sigset_t mask;
    CHECK(pthread_sigmask(SIG_SETMASK, NULL, &mask) == 0);
    return sigismember(&mask, number);
}
