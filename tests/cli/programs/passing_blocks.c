// Threads come and go, and each fills and frees blocks at ever new addresses. Prints the peak resident
// size in KiB.
#include "check.h"
#include <sys/resource.h>

enum { BLOCKS_A_THREAD = 100 };
static char *arena;

static void *fill(void *first) {
    for (long i = (long)first; i < (long)first + BLOCKS_A_THREAD; i++) {
        long *page = (long *)(arena + i * PAGE), *block = malloc(64 + i % 512);
        for (long word = 0; word < 8; word++)
            POKE(page[word * 16], i), POKE(block[word], i);
        free(block);
        CHECK(munmap(page, PAGE) == 0);
    }
    return NULL;
}

int main(int argc, char **argv) {
    struct rusage usage;
    arena = map_pages(atol(argv[1]), PROT_READ | PROT_WRITE);
    for (long first = 0; first < atol(argv[1]); first += BLOCKS_A_THREAD)
        join_thread(start_thread(fill, (void *)first));
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    printf("%ld\n", usage.ru_maxrss);
}
