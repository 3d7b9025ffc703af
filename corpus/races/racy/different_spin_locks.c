// Two locks made of atomic instructions are neighbours, but not the same lock.
#include "races/turns.h"

struct {
    _Alignas(8) int left;
    int right;
} locks;
long value;

static NOINLINE void update(int *lock) {
    while (__atomic_exchange_n(lock, 1, __ATOMIC_ACQUIRE))
        ;
    value++; // RACE
    POKE(*lock, 0);
}

static void under_left(void) {
    update(&locks.left);
}

static void under_right(void) {
    update(&locks.right);
}

int main(void) {
    return in_turn(under_left, under_right);
}
