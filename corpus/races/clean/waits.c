// Semaphores, barriers and once order threads.
#include "races/turns.h"
#include <semaphore.h>

sem_t filled, emptied;
pthread_barrier_t barrier;
pthread_once_t once = PTHREAD_ONCE_INIT;
long parcel, setting, cells[THREADS];

static void configure(void) {
    setting = 7;
}

static void worker(long id) {
    pthread_once(&once, configure);
    CHECK(setting == 7);
    for (long round = 0; round < 300; round++) {
        cells[id] = round;
        pthread_barrier_wait(&barrier);
        CHECK(cells[(id + 1) % THREADS] == round);
        pthread_barrier_wait(&barrier);
        struct timespec deadline = distant_deadline(CLOCK_REALTIME);
        if (id == 0) {
            parcel = round;
            sem_post(&filled);
            sem_wait(&emptied);
            CHECK(parcel == -round);
        } else if (id == 1) {
            sem_timedwait(&filled, &deadline);
            parcel = -parcel;
            sem_post(&emptied);
        }
    }
}

int main(void) {
    sem_init(&filled, 0, 0);
    sem_init(&emptied, 0, 0);
    pthread_barrier_init(&barrier, NULL, THREADS);
    run_threads(THREADS, worker);
    return pass();
}
