// Gives the live view something to show: a lock whose sections commit, and one whose sections make
// a system call while other threads wait.
#include "target.h"

pthread_mutex_t smooth = PTHREAD_MUTEX_INITIALIZER, sleepy = PTHREAD_MUTEX_INITIALIZER;

static void *sleep_under_lock(void *unused) {
    for (;;) {
        pthread_mutex_lock(&sleepy);
        nap();
        pthread_mutex_unlock(&sleepy);
        sched_yield();
    }
}

int main(void) {
    for (long i = 0; i < 3; i++)
        start_thread(sleep_under_lock, NULL);
    tell("ready\n");
    for (long step = 0; poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, 1) == 0; step++) {
        pthread_mutex_lock(&smooth);
        post_entry(step);
        pthread_mutex_unlock(&smooth);
    }
    return pass();
}
