// Atomic instructions that are no locks: counters, a gauge, reference counts, a lock-free stack and a
// barrier.
#include "check.h"

static long first, second, busy, arrivals, generation;
static struct shared {
    long references, payload;
} shared = {1, 7};
static struct node {
    struct node *next;
} *top, nodes[2][STEPS];
static __thread long sum;

static void count(void) {
    sum += __atomic_fetch_add(&first, 1, __ATOMIC_SEQ_CST);
    sum += __atomic_fetch_add(&second, 1, __ATOMIC_SEQ_CST);
    __atomic_add_fetch(&busy, 1, __ATOMIC_SEQ_CST);
    sum += PEEK(shared.payload);
    __atomic_sub_fetch(&busy, 1, __ATOMIC_SEQ_CST);
}

static void borrow(long step) {
    __atomic_add_fetch(&shared.references, 1, __ATOMIC_RELAXED);
    sum += PEEK(shared.payload);
    if (step % 100 == 0)
        sched_yield();
    CHECK(__atomic_sub_fetch(&shared.references, 1, __ATOMIC_ACQ_REL) != 0);
}

// Nodes are never pushed twice, so a pop cannot be fooled.
static void push_and_pop(struct node *node) {
    node->next = PEEK(top);
    while (!__atomic_compare_exchange_n(&top, &node->next, node, true, __ATOMIC_SEQ_CST,
                                        __ATOMIC_SEQ_CST)) {}
    sum += PEEK(shared.payload);
    node = PEEK(top);
    while (!__atomic_compare_exchange_n(&top, &node, node->next, true, __ATOMIC_SEQ_CST,
                                        __ATOMIC_SEQ_CST)) {}
}

static void meet(void) {
    long now = PEEK(generation);
    if (__atomic_fetch_add(&arrivals, 1, __ATOMIC_SEQ_CST) % 2 == 1)
        POKE(generation, now + 1);
    AWAIT(PEEK(generation) != now);
}

static void worker(long id) {
    for (long step = 0; step < STEPS; step++) {
        count();
        borrow(step);
        push_and_pop(&nodes[id][step]);
        if (step % 20 == 0)
            meet();
    }
}

int main(void) {
    run_threads(2, worker);
    CHECK(first == 2 * STEPS && shared.references == 1 && !top);
    return pass();
}
