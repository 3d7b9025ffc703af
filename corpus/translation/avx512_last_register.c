// A section keeps a value in zmm31 across vector loads that earlier sections ran without it.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
// Not static, or the compiler would make it a constant, which needs no barrier.
long operand[8] = {1, 2, 3, 4, 5, 6, 7, 8};

static NOINLINE void add_operand(void) {
    __asm__ volatile("vpaddq %0, %%zmm16, %%zmm16" : : "m"(operand));
}

int main(void) {
    for (long step = 0; __builtin_cpu_supports("avx512f") && step < SOLO_STEPS; step++) {
        bool keeps = step >= SOLO_STEPS / 2;
        long kept = step;
        pthread_mutex_lock(&lock);
        if (keeps)
            __asm__ volatile("vmovq %0, %%xmm31" : : "r"(step));
        add_operand();
        if (keeps)
            __asm__ volatile("vmovq %%xmm31, %0" : "=r"(kept));
        pthread_mutex_unlock(&lock);
        CHECK(kept == step);
    }
    plain_sections();
    return pass();
}
