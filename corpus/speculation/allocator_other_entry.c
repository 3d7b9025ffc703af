// A section reaches the allocator through `valloc`, which is ordinary code to the runtime, and then
// through `malloc`, which is not. The two never hand out the same memory.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 50, SIZE = 5000 };

int main(void) {
    char *blocks[2 * ROUNDS];
    free(valloc(1));
    for (long round = 0; round < ROUNDS; round++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        blocks[2 * round] = valloc(SIZE);
        blocks[2 * round + 1] = malloc(SIZE);
        pthread_mutex_unlock(lock);
    }
    for (long i = 0; i < LENGTH(blocks); i++)
        memset(blocks[i], i, SIZE);
    escape(blocks);
    for (long i = 0; i < LENGTH(blocks); i++) {
        CHECK(blocks[i][0] == i && blocks[i][SIZE - 1] == i);
        free(blocks[i]);
    }
    plain_sections();
    return pass();
}
