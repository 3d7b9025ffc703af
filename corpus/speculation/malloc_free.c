// Blocks allocated in one thread's section are freed by another thread, inside a section or
// outside.
//
// expect: elided
#include "check.h"
#include <malloc.h>

struct block {
    long length;
    uint8_t bytes[];
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct block *slots[64];

static void check_and_free(struct block *block) {
    if (!block)
        return;
    CHECK(block->bytes[0] == (uint8_t)block->length &&
          block->bytes[block->length - 1] == block->bytes[0]);
    free(block);
}

static void replace(long step) {
    long length = 1 + scramble(~step) % 300;
    struct block **slot = &slots[scramble(step) % LENGTH(slots)];
    pthread_mutex_lock(&lock);
    struct block *old = *slot;
    *slot = malloc(sizeof **slot + length);
    (*slot)->length = length;
    memset((*slot)->bytes, length, length);
    if (step % 2)
        check_and_free(old);
    pthread_mutex_unlock(&lock);
    if (step % 2 == 0)
        check_and_free(old);
}

int main(void) {
    contend(replace);
    for (long i = 0; i < LENGTH(slots); i++) {
        CHECK(malloc_usable_size(slots[i]) >= sizeof *slots[i] + slots[i]->length);
        check_and_free(slots[i]);
    }
    return pass();
}
