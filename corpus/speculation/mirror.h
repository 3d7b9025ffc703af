// Compares an operation run in a section with the same operation run natively on a copy.
#pragma once
#include "check.h"

// Works on the bytes within 2 KB either side of `middle`, which is a page boundary.
typedef uint64_t operation(uint8_t *middle, uint64_t random);

// Each section applies the operation several times, so that it reads what it has written. Some are
// rolled back first.
static inline void check_against_mirror(operation *apply) {
    enum { REPEATS = 4 };

    static uint8_t subject[2 * PAGE] __attribute__((aligned(PAGE)));
    static uint8_t mirror[2 * PAGE] __attribute__((aligned(PAGE)));
    for (long step = 0; step < SOLO_STEPS; step++) {
        if (step % 16 == 0) {
            for (long i = 0; i < 2 * PAGE; i++)
                subject[i] = mirror[i] = scramble(step + i);
        }
        uint64_t expected = 0, actual = 0;
        for (long i = 0; i < REPEATS; i++)
            expected = 31 * expected + apply(mirror + PAGE, scramble(step * REPEATS + i));

        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        for (long i = 0; i < REPEATS; i++)
            actual = 31 * actual + apply(subject + PAGE, scramble(step * REPEATS + i));
        if (step % 4 == 3)
            force_fallback();
        pthread_mutex_unlock(lock);
        CHECK(actual == expected);
        CHECK(memcmp(subject, mirror, sizeof mirror) == 0);
    }
}

// For a processor that lacks the instructions under test.
static inline int pass_unsupported(void) {
    plain_sections();
    return pass();
}
