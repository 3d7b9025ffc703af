// A process-shared mutex or rwlock excludes another process, whose commits we could not order.
//
// expect: never-elided
#include "check.h"

struct shared {
    pthread_mutex_t mutex;
    pthread_rwlock_t rwlock;
    long under_mutex, under_rwlock, arrived;
};

static void slow_increment(long *count) {
    long seen = *count;
    dawdle(100);
    *count = seen + 1;
}

static void work(struct shared *shared) {
    __atomic_fetch_add(&shared->arrived, 1, __ATOMIC_SEQ_CST);
    AWAIT(PEEK(shared->arrived) == 2);
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_lock(&shared->mutex);
        slow_increment(&shared->under_mutex);
        pthread_mutex_unlock(&shared->mutex);
        pthread_rwlock_wrlock(&shared->rwlock);
        slow_increment(&shared->under_rwlock);
        pthread_rwlock_unlock(&shared->rwlock);
    }
}

int main(void) {
    struct shared *shared =
        mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(shared != MAP_FAILED);
    pthread_mutexattr_t for_mutex;
    pthread_mutexattr_init(&for_mutex);
    pthread_mutexattr_setpshared(&for_mutex, PTHREAD_PROCESS_SHARED);
    CHECK(pthread_mutex_init(&shared->mutex, &for_mutex) == 0);
    pthread_rwlockattr_t for_rwlock;
    pthread_rwlockattr_init(&for_rwlock);
    pthread_rwlockattr_setpshared(&for_rwlock, PTHREAD_PROCESS_SHARED);
    CHECK(pthread_rwlock_init(&shared->rwlock, &for_rwlock) == 0);

    pid_t child = fork();
    work(shared);
    if (child == 0)
        _exit(0);
    CHECK(wait_status(child) == 0);
    CHECK(shared->under_mutex == 2 * STEPS && shared->under_rwlock == 2 * STEPS);
    return pass();
}
