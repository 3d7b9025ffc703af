// Runs some sections, in a forked child too, and then ends badly. With "crash" it faults in a section.
// Otherwise it prints its id and leaves a thread waiting for a lock that is never released.
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count;

static NOINLINE void add(volatile long *to) {
    pthread_mutex_lock(&lock);
    *to += 1;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void *stuck(void *unused) {
    pthread_mutex_lock(&lock);
    escape(&lock);
    return unused;
}

static NOINLINE void keep(void) {
    pthread_mutex_lock(&lock);
    start_thread(stuck, NULL);
    AWAIT(PEEK(lock.__data.__lock) == 2);
    printf("%d\n", getpid());
    fflush(stdout);
    for (;;)
        pause();
}

int main(int argc, char **argv) {
    add(&count);
    pid_t child = fork();
    for (long step = 0; step < SOLO_STEPS; step++)
        add(&count);
    if (child == 0)
        _exit(0);
    CHECK(wait_status(child) == 0);
    if (argc > 1 && strcmp(argv[1], "crash") == 0)
        add(NULL);
    keep();
}
