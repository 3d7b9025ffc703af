// Two readers are inside a rwlock together, even when both have had to take it for real.
//
// expect: elided
#include "check.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t inside;

static void reader(long id) {
    for (long i = 0; i < 100; i++) {
        pthread_rwlock_rdlock(&lock);
        pthread_barrier_wait(&inside);
        pthread_rwlock_unlock(&lock);
    }
}

int main(void) {
    pthread_barrier_init(&inside, NULL, 2);
    run_threads(2, reader);
    plain_sections();
    return pass();
}
