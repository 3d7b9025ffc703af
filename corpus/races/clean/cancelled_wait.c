// A thread that is cancelled in a condition wait has the mutex again in its clean-up handler.
#include "races/turns.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t never = PTHREAD_COND_INITIALIZER;
long value;

static void clean_up(void *unused) {
    value++;
    pthread_mutex_unlock(&lock);
}

static void *waiter(void *unused) {
    pthread_mutex_lock(&lock);
    pthread_cleanup_push(clean_up, NULL);
    give_turn(1);
    for (;;)
        pthread_cond_wait(&never, &lock);
    pthread_cleanup_pop(0);
}

int main(void) {
    pthread_t thread = start_thread(waiter, NULL);
    await_turn(1);
    pthread_mutex_lock(&lock);
    pthread_cancel(thread);
    value++;
    pthread_mutex_unlock(&lock);
    CHECK(join_thread(thread) == PTHREAD_CANCELED && value == 2);
    return pass();
}
