// Data is written after the condition variable has been signalled.
#include "races/turns.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
long is_ready, data;

static void *producer(void *unused) {
    pthread_mutex_lock(&lock);
    is_ready = 1;
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&lock);
    data = 1; // RACE
    give_turn(1);
    return unused;
}

int main(void) {
    pthread_mutex_lock(&lock);
    pthread_t thread = start_thread(producer, NULL);
    while (!is_ready)
        pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
    await_turn(1);
    USE(data); // RACE
    join_thread(thread);
    return pass();
}
