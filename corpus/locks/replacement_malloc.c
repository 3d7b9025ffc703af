// The program's own malloc takes a mutex, outside sections and inside them, and is the allocator
// that gets called.
//
// expect: elided
#include "check.h"

enum { HEADER = 16, SMALL = 64 };

static pthread_mutex_t heap_lock = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(16) char heap[1 << 20];
static size_t used;
static void *free_small;

static size_t *size_of(void *block) {
    return (size_t *)((uintptr_t)block - HEADER);
}

NOINLINE void *malloc(size_t size) {
    size = size <= SMALL ? SMALL : (size + 15) & -16;
    pthread_mutex_lock(&heap_lock);
    void *block = free_small;
    if (size == SMALL && block) {
        free_small = *(void **)block;
    } else {
        block = heap + used + HEADER;
        used += HEADER + size;
        CHECK(used <= sizeof heap);
        *size_of(block) = size;
    }
    pthread_mutex_unlock(&heap_lock);
    return block;
}

NOINLINE void free(void *block) {
    if (!block || *size_of(block) != SMALL)
        return;
    pthread_mutex_lock(&heap_lock);
    *(void **)block = free_small;
    free_small = block;
    pthread_mutex_unlock(&heap_lock);
}

void *calloc(size_t count, size_t size) {
    void *block = malloc(count * size);
    escape(block); // Keeps the compiler from turning these lines into a call of calloc.
    return memset(block, 0, count * size);
}

void *realloc(void *old, size_t size) {
    void *block = malloc(size);
    if (old)
        memcpy(block, old, size < *size_of(old) ? size : *size_of(old));
    free(old);
    return block;
}

static void section(long step) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    long *outside = malloc(sizeof *outside);
    *outside = step;
    pthread_mutex_lock(&lock);
    long *inside = malloc(sizeof *inside);
    CHECK((uintptr_t)inside - (uintptr_t)heap < sizeof heap);
    *inside = ~step;
    post_entry(step);
    CHECK(*outside == step);
    free(outside);
    pthread_mutex_unlock(&lock);
    CHECK(*inside == ~step);
    free(inside);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
