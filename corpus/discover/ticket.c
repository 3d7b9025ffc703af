// A ticket lock.
#include "check.h"

static struct {
    unsigned next, serving;
} lock;

static inline void take(void) {
    unsigned ticket = __atomic_fetch_add(&lock.next, 1, __ATOMIC_ACQUIRE);
    while (PEEK(lock.serving) != ticket)
        sched_yield();
}

static inline void give(void) {
    POKE(lock.serving, lock.serving + 1);
}

#include "exercise.h"

int main(void) {
    return exercise();
}
