// An exchange with memory is atomic although it has no lock prefix: tokens are never duplicated.
//
// expect: elided
// expect: aborts atomic
#include "check.h"

static long slot, tokens[THREADS] = {1, 2, 4, 8};

static void worker(long id) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    for (long i = 0; i < STEPS; i++) {
        if (id % 2)
            pthread_mutex_lock(&lock);
        tokens[id] = __atomic_exchange_n(&slot, tokens[id], __ATOMIC_RELAXED);
        dawdle(200);
        if (id % 2)
            pthread_mutex_unlock(&lock);
    }
}

int main(void) {
    run_threads(THREADS, worker);
    CHECK((slot | tokens[0] | tokens[1] | tokens[2] | tokens[3]) == 15);
    plain_sections();
    return pass();
}
