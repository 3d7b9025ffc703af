// A lock that is a pair of functions, with a protocol that nothing could guess.
#include "check.h"

static struct lock {
    long version;
} lock;

NOINLINE void version_lock(struct lock *lock) {
    for (;; sched_yield()) {
        long even = PEEK(lock->version) & ~1;
        if (__atomic_compare_exchange_n(&lock->version, &even, even + 1, false, __ATOMIC_ACQUIRE,
                                        __ATOMIC_RELAXED))
            return;
    }
}

NOINLINE void version_unlock(struct lock *lock) {
    POKE(lock->version, lock->version + 1);
}

#define take() version_lock(&lock)
#define give() version_unlock(&lock)
#include "exercise.h"

int main(void) {
    return exercise();
}
