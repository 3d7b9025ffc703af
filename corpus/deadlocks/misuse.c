// A thread takes a mutex "twice" or "upgrade"s its read lock, and hangs; or uses a mutex as a
// "semaphore" that another thread unlocks; or unlocks a "free" one.
#include "clash.h"

static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;

static NOINLINE void *take_twice(void *unused) {
    pthread_mutex_lock(&first);
    pthread_mutex_lock(&first);
    pthread_mutex_unlock(&first);
    return NULL;
}

static NOINLINE void unlock_only(void) {
    CHECK(pthread_mutex_unlock(&first) == 0);
}

int main(int argc, char **argv) {
    if (is_case(argc, argv, "free")) {
        unlock_only();
    } else if (is_case(argc, argv, "upgrade")) {
        pthread_rwlock_rdlock(&rwlock);
        pthread_rwlock_wrlock(&rwlock);
    } else {
        pthread_t thread = start_thread(take_twice, NULL);
        if (is_case(argc, argv, "semaphore")) {
            AWAIT(IS_AWAITED(first));
            usleep(400000);
            unlock_only();
        }
        join_thread(thread);
    }
    return pass();
}
