// Failing, empty and very large allocations give their usual results inside a section.
//
// build: -fno-builtin
// expect: elided
#include "check.h"
#include <malloc.h>

static volatile size_t too_much = SIZE_MAX / 2;

static void probe(long which) {
    void *block = NULL;
    errno = 0;
    switch (which) {
    case 0:
        CHECK(!malloc(too_much) && errno == ENOMEM);
        break;
    case 1:
        CHECK(!calloc(too_much + 2, 2) && errno == ENOMEM);
        break;
    case 2:
        CHECK(posix_memalign(&block, 24, 8) == EINVAL);
        break;
    case 3:
        CHECK((block = malloc(0)) != NULL);
        break;
    case 4:
        CHECK(realloc(malloc(8), 0) == NULL);
        break;
    case 5:
        CHECK(malloc_usable_size(block = malloc(100)) >= 100);
        break;
    default:
        block = calloc(64, 1 << 20);
        CHECK(block && ((char *)block)[(64 << 20) - 1] == 0);
    }
    free(block);
}

int main(void) {
    for (long step = 0; step < 70; step++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        probe(step % 7);
        pthread_mutex_unlock(lock);
    }
    plain_sections();
    return pass();
}
