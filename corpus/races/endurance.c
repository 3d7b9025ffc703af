// Uses threads, locks, atomics, recursion and the heap for as many rounds as its argument says, and
// then prints its peak resident size in KiB.
#include "races/turns.h"

struct node {
    pthread_mutex_t lock;
    long references;
    struct node *children[2];
};

static struct node *grow(uint64_t seed, int depth) {
    struct node *node = calloc(1, sizeof *node);
    __atomic_fetch_add(&node->references, 1, __ATOMIC_SEQ_CST);
    pthread_mutex_lock(&node->lock);
    if (depth > 0 && scramble(seed) % 8)
        node->children[0] = grow(scramble(seed), depth - 1);
    if (depth > 0 && scramble(~seed) % 8)
        node->children[1] = grow(scramble(~seed), depth - 1);
    pthread_mutex_unlock(&node->lock);
    return node;
}

static void fell(struct node *node) {
    for (int side = 0; node && side < 2; side++)
        fell(node->children[side]);
    free(node);
}

static void worker(long id) {
    for (long step = 0; step < 10; step++) {
        fell(grow(rand(), 8));
        ledger_section(step);
    }
}

int main(int argc, char **argv) {
    for (long round = atol(argv[1]); round > 0; round--)
        run_threads(2, worker);
    FILE *status = fopen("/proc/self/status", "r");
    char line[256];
    for (long peak; fgets(line, sizeof line, status);)
        if (sscanf(line, "VmHWM: %ld", &peak) == 1)
            printf("%ld\n", peak);
}
