// Contention from an OpenMP team, whose threads the OpenMP runtime creates and numbers itself.
#pragma once
#include "check.h"
#include <omp.h>

static inline void check_exclusion_in_team(void (*section)(long step)) {
    long before = entries_posted();
    for (long step = 0; step < SOLO_STEPS; step++)
        section(step);
#pragma omp parallel for num_threads(2)
    for (long step = 0; step < THREADS * STEPS; step++)
        section(step);
    CHECK(entries_posted() == before + CONTENDED_STEPS);
}
