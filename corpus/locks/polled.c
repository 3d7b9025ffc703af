// Sections that need their real lock, for long enough that waiters are made to poll it. Each kind
// of lock still excludes and returns what it should, and a waiter still hears its signals.
//
// expect: aborts system_call
#include "check.h"

enum { MILLISECONDS = 15, STEPS_BETWEEN_SIGNALS = 64 };

static pthread_mutex_t mutexes[3];
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static int type;
static struct timespec end;
static long posted, signals_heard;
// The threads that have yet to finish. It changes under the lock.
static pid_t living[THREADS];

static void on_signal(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&signals_heard, 1, __ATOMIC_SEQ_CST);
}

// Keeps the lock until a thread that is most likely waiting for it has run its handler.
static void signal_waiter(pid_t waiter) {
    long before = PEEK(signals_heard);
    CHECK(syscall(SYS_tgkill, getpid(), waiter, SIGUSR1) == 0);
    AWAIT(PEEK(signals_heard) > before);
}

// Returns whether there is time for another.
static bool section(long id, long step) {
    force_fallback();
    post_entry(step);
    pid_t neighbour = living[(id + 1) % THREADS];
    if (++posted % STEPS_BETWEEN_SIGNALS == 0 && neighbour != 0)
        signal_waiter(neighbour);
    struct timespec now = deadline_in(CLOCK_MONOTONIC, 0);
    bool more = (end.tv_sec - now.tv_sec) * 1000000000 + end.tv_nsec - now.tv_nsec > 0;
    living[id] = more ? gettid() : 0;
    return more;
}

static void use_mutex(long id) {
    pthread_mutex_t *mutex = &mutexes[type];
    for (long step = 0, more = true; more; step++) {
        CHECK(pthread_mutex_lock(mutex) == 0);
        more = section(id, step);
        if (type == PTHREAD_MUTEX_RECURSIVE)
            CHECK(pthread_mutex_lock(mutex) == 0 && pthread_mutex_unlock(mutex) == 0);
        if (type == PTHREAD_MUTEX_ERRORCHECK)
            CHECK(pthread_mutex_lock(mutex) == EDEADLK);
        CHECK(pthread_mutex_unlock(mutex) == 0);
    }
}

static void use_rwlock(long id) {
    for (long step = 0, more = true; more; step++) {
        CHECK(pthread_rwlock_rdlock(&rwlock) == 0);
        force_fallback();
        audit_entry(step);
        CHECK(pthread_rwlock_unlock(&rwlock) == 0);
        CHECK(pthread_rwlock_wrlock(&rwlock) == 0);
        more = section(id, step);
        if (step % 64 == 0)
            CHECK(pthread_rwlock_wrlock(&rwlock) == EDEADLK);
        CHECK(pthread_rwlock_unlock(&rwlock) == 0);
    }
}

static void run_for_a_while(void (*body)(long id)) {
    end = deadline_in(CLOCK_MONOTONIC, MILLISECONDS);
    run_threads(THREADS, body);
    CHECK(entries_posted() == posted);
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    for (type = 0; type < LENGTH(mutexes); type++) {
        init_mutex(&mutexes[type], type);
        run_for_a_while(use_mutex);
    }
    run_for_a_while(use_rwlock);
    return pass();
}
