// A signal sent inside a section or just after it reaches a waiter that is just going to sleep. The
// sender finds no waiter while it speculates, so only validation can save the wake-up.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 500 };

static struct mailbox {
    pthread_mutex_t lock;
    pthread_cond_t filled;
    bool full;
} boxes[ROUNDS];

static long received;

static void deliver(struct mailbox *box, long round) {
    pthread_mutex_lock(&box->lock);
    box->full = true;
    if (round % 2)
        pthread_cond_signal(&box->filled);
    dawdle(scramble(round) % 2000);
    pthread_mutex_unlock(&box->lock);
    if (round % 2 == 0)
        pthread_cond_signal(&box->filled);
    AWAIT(PEEK(received) > round);
}

static void receive(struct mailbox *box, long round) {
    dawdle(scramble(~round) % 2000);
    pthread_mutex_lock(&box->lock);
    while (!box->full)
        pthread_cond_wait(&box->filled, &box->lock);
    pthread_mutex_unlock(&box->lock);
    POKE(received, round + 1);
}

static void worker(long id) {
    for (long round = 0; round < ROUNDS; round++)
        (id == 0 ? deliver : receive)(&boxes[round], round);
}

int main(void) {
    run_threads(2, worker);
    plain_sections();
    return pass();
}
