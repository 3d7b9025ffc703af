// A block freed or reallocated by a section that is rolled back is still whole on the next attempt,
// and a committed free really frees.
//
// expect: elided
// expect: aborts system_call
#include "check.h"
#include <malloc.h>

enum { WORDS = 256, SLACK = 1 << 20 };

int main(void) {
    size_t before = mallinfo2().uordblks;
    for (long step = 0; step < STEPS; step++) {
        long *block = malloc(WORDS * sizeof *block);
        block[0] = block[1] = step;
        escape(block);
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        CHECK(block[0] == step && block[1] == step);
        if (step % 3 == 0) {
            block = realloc(block, 2 * WORDS * sizeof *block);
            escape(block);
        }
        free(block);
        if (step % 2)
            force_fallback();
        pthread_mutex_unlock(lock);
    }
    CHECK(mallinfo2().uordblks < before + SLACK);
    return pass();
}
