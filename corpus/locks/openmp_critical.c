// An unnamed OpenMP critical section excludes.
//
// build: -fopenmp
// expect: elided
// [libgomp] compiler: gcc
// [libomp] compiler: clang
#include "openmp.h"

static void section(long step) {
#pragma omp critical
    post_entry(step);
}

int main(void) {
    check_exclusion_in_team(section);
    return pass();
}
