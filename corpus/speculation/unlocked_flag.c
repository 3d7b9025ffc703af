// A section notices an atomic flag stored outside the lock. Once the setter has passed through the
// lock and seen the count, no section that missed the flag may still add to it.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 100 };

static struct gate {
    pthread_mutex_t lock;
    long closed, admitted, final_count;
} gates[ROUNDS];

static long current = -1;

static void enter_until_closed(struct gate *gate, long round) {
    POKE(current, round);
    for (bool open = true; open; dawdle(200)) {
        pthread_mutex_lock(&gate->lock);
        open = !PEEK(gate->closed);
        dawdle(1000);
        gate->admitted += open;
        pthread_mutex_unlock(&gate->lock);
    }
}

static void close_gate(struct gate *gate, long round) {
    AWAIT(PEEK(current) == round);
    dawdle(scramble(round) % 5000);
    POKE(gate->closed, 1);
    pthread_mutex_lock(&gate->lock);
    gate->final_count = gate->admitted;
    pthread_mutex_unlock(&gate->lock);
}

static void worker(long id) {
    for (long round = 0; round < ROUNDS; round++)
        (id == 0 ? enter_until_closed : close_gate)(&gates[round], round);
}

int main(void) {
    run_threads(2, worker);
    for (long round = 0; round < ROUNDS; round++)
        CHECK(gates[round].admitted == gates[round].final_count);
    plain_sections();
    return pass();
}
