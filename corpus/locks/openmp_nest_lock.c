// An OpenMP nestable lock excludes until its last unset, and a test returns the new depth.
//
// build: -fopenmp
// expect: elided
// [libgomp] compiler: gcc
// [libomp] compiler: clang
#include "openmp.h"

static omp_nest_lock_t lock;

static void section(long step) {
    omp_set_nest_lock(&lock);
    omp_set_nest_lock(&lock);
    omp_unset_nest_lock(&lock);
    post_entry(step);
    omp_unset_nest_lock(&lock);
}

static void testing_section(long step) {
    int depth;
    AWAIT((depth = omp_test_nest_lock(&lock)) != 0);
    CHECK(depth == 1);
    CHECK(omp_test_nest_lock(&lock) == 2);
    omp_unset_nest_lock(&lock);
    post_entry(step);
    omp_unset_nest_lock(&lock);
}

int main(void) {
    omp_init_nest_lock(&lock);
    check_exclusion_in_team(section);
    check_exclusion_in_team(testing_section);
    omp_destroy_nest_lock(&lock);
    return pass();
}
