// Blocks, mappings, stacks and thread-local variables pass between threads that nothing orders.
#include "races/turns.h"
#include <malloc.h>

__thread long own;

static void *tenant(void *turn) {
    volatile long local[64];
    for (int i = 0; i < LENGTH(local); i++)
        local[i] = own++;
    for (size_t size = 24; size < 1000000; size *= 7) {
        char *block = realloc(memset(malloc(size), 1, size), 2 * size);
        escape(memset(block, 2, 2 * size));
        free(block);
    }
    long *page = map_pages(1, PROT_READ | PROT_WRITE);
    *page = 1;
    munmap(page, PAGE);
    malloc_trim(0);
    give_turn((long)turn);
    return NULL;
}

int main(void) {
    mallopt(M_ARENA_MAX, 1);
    for (long turn = 1; turn <= 100; turn++) {
        pthread_detach(start_thread(tenant, (void *)turn));
        await_turn(turn);
    }
    return pass();
}
