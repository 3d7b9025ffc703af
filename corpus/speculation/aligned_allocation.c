// Every aligned allocator keeps its promise inside a section.
//
// expect: elided
#include "check.h"
#include <malloc.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void *allocate(long way, size_t alignment) {
    void *block = NULL;
    if (way == 0)
        block = aligned_alloc(alignment, alignment);
    else if (way == 1)
        block = memalign(alignment, 24);
    else
        CHECK(posix_memalign(&block, alignment, 24) == 0);
    return block;
}

static void section(long step) {
    size_t alignment = (size_t)16 << step % 8;
    pthread_mutex_lock(&lock);
    long *volatile block = allocate(step % 3, alignment);
    *block = step;
    post_entry(step);
    pthread_mutex_unlock(&lock);
    CHECK((uintptr_t)block % alignment == 0 && *block == step);
    free(block);
}

int main(void) {
    check_exclusion(section);
    plain_sections();
    return pass();
}
