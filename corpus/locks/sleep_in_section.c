// A sleep in a section is cut short by a signal, says what was left, and is a cancellation point.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long interrupted, handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    POKE(handled, 1);
}

static void unlock(void *unused) {
    pthread_mutex_unlock(&lock);
}

static void *sleeper(void *unused) {
    struct timespec length = {4, 0}, left = {-1, -1};
    pthread_mutex_lock(&lock);
    int result = nanosleep(&length, &left), error = errno;
    pthread_mutex_unlock(&lock);
    CHECK(result == -1 && error == EINTR && PEEK(handled) && left.tv_sec >= 0 && left.tv_sec <= 4);
    POKE(interrupted, 1);
    for (;;) {
        pthread_mutex_lock(&lock);
        pthread_cleanup_push(unlock, NULL);
        usleep(1000);
        pthread_cleanup_pop(1);
    }
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    pthread_t thread = start_thread(sleeper, NULL);
    while (!PEEK(interrupted)) {
        usleep(3000);
        pthread_kill(thread, SIGUSR1);
    }
    usleep(3000);
    CHECK(pthread_cancel(thread) == 0 && join_thread(thread) == PTHREAD_CANCELED);
    CHECK(pthread_mutex_trylock(&lock) == 0 && pthread_mutex_unlock(&lock) == 0);
    plain_sections();
    return pass();
}
