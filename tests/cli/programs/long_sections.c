// Long sections under one lock that share no data. The arguments are the number of threads and,
// optionally, "syscall" to make a system call in each section.
#include "check.h"

enum { SECTIONS = 4000, TURNS = 20000 };

static pthread_mutex_t coarse_lock = PTHREAD_MUTEX_INITIALIZER;
static struct account accounts[THREADS];
static bool calls_kernel;

static void work(long id) {
    for (long i = 0; i < SECTIONS; i++) {
        pthread_mutex_lock(&coarse_lock);
        accounts[id].debit++;
        dawdle(TURNS);
        if (calls_kernel)
            force_fallback();
        pthread_mutex_unlock(&coarse_lock);
        // Lets a waiter in, so that one thread does not keep the lock for its whole life.
        dawdle(TURNS / 4);
        // On a loaded machine the threads may share a core, where that takes a sleep.
        if (i % 8 == 0)
            usleep(50);
    }
    CHECK(accounts[id].debit == SECTIONS);
}

int main(int argc, char **argv) {
    CHECK(argc > 1 && atol(argv[1]) <= THREADS);
    calls_kernel = argc > 2 && !strcmp(argv[2], "syscall");
    run_threads(atol(argv[1]), work);
    return pass();
}
