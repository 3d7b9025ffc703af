// Critical sections of one name exclude each other, and those of different names nest.
//
// build: -fopenmp
// expect: elided
// [libgomp] compiler: gcc
// [libomp] compiler: clang
#include "openmp.h"

static long nested;

static void section(long step) {
    if (step % 2) {
#pragma omp critical(accounts)
        post_entry(step);
    } else {
#pragma omp critical(outer)
        {
            nested++;
#pragma omp critical(accounts)
            post_entry(step);
        }
    }
}

int main(void) {
    check_exclusion_in_team(section);
    CHECK(nested == CONTENDED_STEPS / 2);
    return pass();
}
