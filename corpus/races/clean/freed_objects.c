// What has ordered two threads is freed and allocated again, as soon as the other is done with it.
#include "races/turns.h"

enum { EMPTY, READY, TAKEN, ROUNDS = 50 };

long by_exchange, by_barrier[ROUNDS];

static void renew(void *block, size_t size) {
    free(block);
    escape(malloc(size));
}

static void *taker(void *state) {
    await_turn(1);
    int found = __atomic_exchange_n((int *)state, TAKEN, __ATOMIC_ACQ_REL);
    dawdle(30000000);
    CHECK(found == READY && by_exchange == 1);
    return NULL;
}

static void *leaver(void *barrier) {
    static long round;
    pthread_barrier_wait(barrier);
    CHECK(by_barrier[round++] == 1);
    return NULL;
}

int main(void) {
    int *state = malloc(sizeof *state);
    *state = EMPTY;
    pthread_t thread = start_thread(taker, state);
    by_exchange = 1;
    __atomic_exchange_n(state, READY, __ATOMIC_ACQ_REL);
    give_turn(1);
    AWAIT(PEEK(*state) == TAKEN);
    renew(state, sizeof *state);
    join_thread(thread);

    stay_on_one_core();
    for (long round = 0; round < ROUNDS; round++) {
        pthread_barrier_t *barrier = malloc(sizeof *barrier);
        pthread_barrier_init(barrier, NULL, 2);
        thread = start_thread(leaver, barrier);
        usleep(500);
        by_barrier[round] = 1;
        pthread_barrier_wait(barrier);
        pthread_barrier_destroy(barrier);
        renew(barrier, sizeof *barrier);
        join_thread(thread);
    }
    return pass();
}
