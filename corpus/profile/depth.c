// Looks up leaves in a perfect tree whose depth is the argument, reading one link for each level.
#include "check.h"

struct node {
    struct node *child[2];
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static struct node *build(long depth) {
    struct node *node = depth > 0 ? malloc(sizeof *node) : NULL;
    for (long side = 0; node && side < 2; side++)
        node->child[side] = build(depth - 1);
    return node;
}

static NOINLINE void look_up(const volatile struct node *node, uint64_t path) {
    pthread_mutex_lock(&lock);
    for (; node; path /= 2)
        node = node->child[path % 2];
    pthread_mutex_unlock(&lock);
}

int main(int argc, char **argv) {
    struct node *root = build(argc > 1 ? atol(argv[1]) : 4);
    for (long step = 0; step < STEPS; step++)
        look_up(root, scramble(step));
    return pass();
}
