// A section unlinks a node that lives in the locking frame, returns, and reuses that stack. Until
// the unlinking is visible, readers can still reach the node, so it must stay intact.
//
// expect: elided
#include "check.h"

struct node {
    long value, complement;
};

static struct shelf {
    pthread_mutex_t lock;
    struct node *node;
} shelves[64];

static long current, finished;

// Returns with the shelf locked.
static NOINLINE void lend_node(struct shelf *shelf, long value) {
    struct node node = {value, ~value};
    pthread_mutex_lock(&shelf->lock);
    shelf->node = &node;
    pthread_mutex_unlock(&shelf->lock);
    dawdle(200);
    pthread_mutex_lock(&shelf->lock);
    shelf->node = NULL;
}

static NOINLINE void overwrite_stack(void) {
    volatile long junk[32];
    for (long i = 0; i < LENGTH(junk); i++)
        junk[i] = 0;
    dawdle(1000);
}

static void lender(void) {
    for (long i = 0; i < STEPS; i++) {
        long index = i * LENGTH(shelves) / STEPS;
        POKE(current, index);
        lend_node(&shelves[index], i);
        overwrite_stack();
        pthread_mutex_unlock(&shelves[index].lock);
    }
    POKE(finished, 1);
}

static void reader(void) {
    while (!PEEK(finished)) {
        struct shelf *shelf = &shelves[PEEK(current)];
        pthread_mutex_lock(&shelf->lock);
        bool intact = !shelf->node || shelf->node->value == ~shelf->node->complement;
        pthread_mutex_unlock(&shelf->lock);
        CHECK(intact);
    }
}

static void worker(long id) {
    (id == 0 ? lender : reader)();
}

int main(void) {
    run_threads(2, worker);
    plain_sections();
    return pass();
}
