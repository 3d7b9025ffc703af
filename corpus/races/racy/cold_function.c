// A function that is called once races, in a program that is otherwise hot and correct.
#include "races/turns.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
long total, shutdowns;

static NOINLINE void work(long step) {
    pthread_mutex_lock(&lock);
    total += step;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void shut_down(void) {
    shutdowns++; // RACE
}

static void *worker(void *unused) {
    for (long i = 0; i < 300000; i++)
        work(i);
    shut_down();
    return unused;
}

int main(void) {
    pthread_t one = start_thread(worker, NULL), other = start_thread(worker, NULL);
    join_thread(one);
    join_thread(other);
    return pass();
}
