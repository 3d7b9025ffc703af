// OpenMP's loops, reductions, barriers, locks and tasks.
#include "races/turns.h"
#include <omp.h>

enum { CELLS = 2000 };
long cells[CELLS], copies[CELLS], guarded, locked, in_order, counted;

static long fibonacci(int n) {
    long a, b;
    if (n < 2)
        return n;
#pragma omp task shared(a)
    a = fibonacci(n - 1);
#pragma omp task shared(b)
    b = fibonacci(n - 2);
#pragma omp taskwait
    return a + b;
}

int main(void) {
    omp_lock_t lock;
    omp_init_lock(&lock);
    for (int round = 0; round < 12; round++) {
        long sum = 0, chosen = 0, left = 0, right = 0;
#pragma omp parallel num_threads(2 + round % 2)
        {
#pragma omp for
            for (int i = 0; i < CELLS; i++)
                cells[i] = i + round;
#pragma omp for schedule(dynamic, 64) reduction(+ : sum)
            for (int i = 0; i < CELLS; i++)
                sum += copies[i] = cells[CELLS - 1 - i];
#pragma omp single
            chosen = fibonacci(10);
#pragma omp critical
            guarded += chosen;
            omp_set_lock(&lock);
            locked++;
            omp_unset_lock(&lock);
#pragma omp atomic
            counted++;
#pragma omp for ordered schedule(static, 1)
            for (int i = 0; i < 8; i++) {
#pragma omp ordered
                in_order++;
            }
#pragma omp sections
            {
#pragma omp section
                left = guarded;
#pragma omp section
                right = locked;
            }
#pragma omp single
            {
#pragma omp task depend(inout : left)
                left /= 55;
#pragma omp task depend(in : left)
                CHECK(left == right);
            }
        }
        CHECK(sum == CELLS * (CELLS - 1) / 2 + CELLS * round && counted == locked);
    }
    return pass();
}
