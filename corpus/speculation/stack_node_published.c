// A section builds a node below the locking frame, publishes it, and unlocks while the node lives.
// Other threads then read and write it under the lock.
//
// expect: elided
#include "check.h"

struct node {
    long value, complement;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct node *published[THREADS];

static NOINLINE void publish_and_withdraw(long id, long value) {
    struct node node = {value, ~value};
    published[id] = &node;
    pthread_mutex_unlock(&lock);
    dawdle(200);
    pthread_mutex_lock(&lock);
    for (long other = 0; other < THREADS; other++) {
        if (published[other])
            CHECK(published[other]->value++ == ~published[other]->complement--);
    }
    published[id] = NULL;
}

static void worker(long id) {
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_lock(&lock);
        publish_and_withdraw(id, i);
        pthread_mutex_unlock(&lock);
    }
}

int main(void) {
    worker(0);
    run_threads(THREADS, worker);
    return pass();
}
