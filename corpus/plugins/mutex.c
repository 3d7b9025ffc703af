// Runs the caller's work under a mutex, and counts the calls in thread-local storage that the
// loader allocates on first use.
#include <pthread.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
__thread long calls;

void with_lock(void (*work)(long), long step) {
    pthread_mutex_lock(&lock);
    calls++;
    work(step);
    pthread_mutex_unlock(&lock);
}
