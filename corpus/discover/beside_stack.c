// Two threads update a count without a lock. It lies just above the stack of one of them.
#include "check.h"

enum { STACK_PAGES = 64 };

static long *count;

static void *bump(void *unused) {
    for (long step = 0; step < STEPS; step++) {
        ++*count;
        sched_yield();
    }
    return unused;
}

int main(void) {
    char *stack = map_pages(STACK_PAGES + 1, PROT_READ | PROT_WRITE);
    count = (long *)(stack + STACK_PAGES * PAGE);
    pthread_attr_t attributes;
    pthread_t neighbour;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstack(&attributes, stack, STACK_PAGES * PAGE) == 0);
    CHECK(pthread_create(&neighbour, &attributes, bump, NULL) == 0);
    pthread_t other = start_thread(bump, NULL);
    join_thread(neighbour);
    join_thread(other);
    return pass();
}
