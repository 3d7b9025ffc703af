// Two threads write in one phase, and the first is at the next barrier before the other wakes.
#include "races/turns.h"

pthread_barrier_t barrier;
long value;

static void phase(long id) {
    pthread_barrier_wait(&barrier);
    value = id; // RACE
    pthread_barrier_wait(&barrier);
}

static void *other(void *unused) {
    phase(1);
    return unused;
}

int main(void) {
    stay_on_one_core();
    pthread_barrier_init(&barrier, NULL, 2);
    pthread_t thread = start_thread(other, NULL);
    phase(0);
    join_thread(thread);
    return pass();
}
