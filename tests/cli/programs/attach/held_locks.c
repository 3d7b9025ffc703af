// At the attach and again at the detach, a thread is half-way through a section under each kind of
// lock, others are waiting for those locks, and one is waiting on a condition. No section may see
// the half-made changes.
#include "target.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static volatile long under_mutex[2], under_rwlock[2], released;
static pid_t ids[5];
static pthread_t threads[LENGTH(ids)];

static void *read_under_mutex(void *id) {
    POKE(*(pid_t *)id, gettid());
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_lock(&mutex);
        long difference = under_mutex[0] - under_mutex[1];
        pthread_mutex_unlock(&mutex);
        CHECK(difference == 0);
    }
    return NULL;
}

static void *read_under_rwlock(void *id) {
    POKE(*(pid_t *)id, gettid());
    for (long i = 0; i < STEPS; i++) {
        pthread_rwlock_rdlock(&rwlock);
        long difference = under_rwlock[0] - under_rwlock[1];
        pthread_rwlock_unlock(&rwlock);
        CHECK(difference == 0);
    }
    return NULL;
}

// It gets the mutex back inside the C library, and then changes the data while readers speculate.
static void *wait_and_write(void *id) {
    pthread_mutex_lock(&mutex);
    POKE(*(pid_t *)id, gettid());
    while (!released)
        CHECK(pthread_cond_wait(&condition, &mutex) == 0);
    released = 0;
    under_mutex[0]++;
    nap();
    under_mutex[1]++;
    pthread_mutex_unlock(&mutex);
    return NULL;
}

static void start_sleeper(long number, void *(*body)(void *)) {
    ids[number] = 0;
    threads[number] = start_thread(body, &ids[number]);
    await_sleepers(&ids[number], 1);
}

static void hold_locks_across(void (*event)(void)) {
    start_sleeper(0, wait_and_write);
    pthread_mutex_lock(&mutex);
    pthread_rwlock_wrlock(&rwlock);
    under_mutex[0]++, under_rwlock[0]++;
    start_sleeper(1, read_under_mutex);
    start_sleeper(2, read_under_rwlock);
    event();
    start_sleeper(3, read_under_mutex);
    start_sleeper(4, read_under_rwlock);
    under_mutex[1]++, under_rwlock[1]++, released = 1;
    pthread_cond_signal(&condition);
    pthread_rwlock_unlock(&rwlock);
    pthread_mutex_unlock(&mutex);
    for (long i = 0; i < LENGTH(threads); i++)
        join_thread(threads[i]);
}

int main(void) {
    hold_locks_across(await_attach);
    hold_locks_across(await_detach);
    CHECK(under_mutex[1] == 4 && under_rwlock[1] == 2);
    return pass();
}
