// An OpenMP lock excludes, whether set or tested. A successful test returns true, not zero.
//
// build: -fopenmp
// expect: elided
// [libgomp] compiler: gcc
// [libomp] compiler: clang
#include "openmp.h"

static omp_lock_t lock;

static void section(long step) {
    if (step % 2)
        omp_set_lock(&lock);
    else
        AWAIT(omp_test_lock(&lock));
    post_entry(step);
    omp_unset_lock(&lock);
}

int main(void) {
    omp_init_lock(&lock);
    check_exclusion_in_team(section);
    omp_set_lock(&lock);
    CHECK(!omp_test_lock(&lock));
    omp_unset_lock(&lock);
    omp_destroy_lock(&lock);
    return pass();
}
