// The blocks that a section allocated before it was rolled back are returned to the allocator.
//
// expect: elided
// expect: aborts system_call
#include "check.h"
#include <malloc.h>

// A leak of the small blocks alone would exceed the slack several times.
enum { SMALL = 200, SMALL_BLOCKS = 8, LARGE = 20000, SLACK = 1 << 20 };

static size_t bytes_in_use(void) {
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
}

int main(void) {
    size_t before = bytes_in_use();
    for (long step = 0; step < STEPS; step++) {
        void *blocks[SMALL_BLOCKS + 1];
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        for (long i = 0; i < LENGTH(blocks); i++)
            blocks[i] = malloc(i < SMALL_BLOCKS ? SMALL : LARGE);
        escape(blocks);
        force_fallback();
        pthread_mutex_unlock(lock);
        for (long i = 0; i < LENGTH(blocks); i++)
            free(blocks[i]);
    }
    CHECK(bytes_in_use() < before + SLACK);
    plain_sections();
    return pass();
}
