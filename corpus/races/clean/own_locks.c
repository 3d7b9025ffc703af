// Locks that are built from atomic instructions and plain stores guard cold code from hot code.
#include "races/turns.h"

int exchanged, compared;
struct {
    unsigned next, serving;
} tickets;
long hot[3], cold[3];

static NOINLINE void rarely(int which) {
    cold[which]++;
}

static inline void section(int which, long step) {
    hot[which]++;
    if (step % 7001 == 7000)
        rarely(which);
}

static NOINLINE void step(long step) {
    while (__atomic_exchange_n(&exchanged, 1, __ATOMIC_ACQUIRE))
        sched_yield();
    section(0, step);
    POKE(exchanged, 0);
    while (!__sync_bool_compare_and_swap(&compared, 0, 1))
        sched_yield();
    section(1, step);
    __sync_lock_release(&compared);
    unsigned ticket = __atomic_fetch_add(&tickets.next, 1, __ATOMIC_RELAXED);
    AWAIT(PEEK(tickets.serving) == ticket);
    section(2, step);
    POKE(tickets.serving, ticket + 1);
}

static void worker(long id) {
    heat(step);
}

int main(void) {
    run_threads(2, worker);
    CHECK(hot[0] == 60000 && hot[1] == 60000 && hot[2] == 60000 && cold[2] == 8);
    return pass();
}
