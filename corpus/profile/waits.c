// One thread holds locks for a few milliseconds at a time while another comes to each in another way.
// Both measure what they can themselves, and the sums go to standard error in seconds.
#include "check.h"

enum { ROUNDS = 20, HOLD_MICROSECONDS = 4000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long holding, arrived, finished, signalled;
static double held, waited, slept;

static double now(void) {
    struct timespec time = deadline_in(CLOCK_MONOTONIC, 0);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

// Sleeps until the other thread has long been blocked on the word at `futex`.
static void keep_until_blocked(long turn, const volatile int *futex, int value) {
    POKE(holding, turn);
    AWAIT(PEEK(arrived) == turn && (!futex || *futex >= value));
    usleep(HOLD_MICROSECONDS);
}

static NOINLINE void hog(long turn) {
    pthread_mutex_lock(&lock);
    double start = now();
    keep_until_blocked(turn, &lock.__data.__lock, 2);
    held += now() - start;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void impatient(void) {
    CHECK(pthread_mutex_trylock(&lock) == EBUSY);
}

static NOINLINE void victim(void) {
    double start = now();
    pthread_mutex_lock(&lock);
    waited += now() - start;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void writer(long turn) {
    pthread_rwlock_wrlock(&table);
    // A waiting reader counts eight.
    keep_until_blocked(turn, (const int *)&table.__data.__readers, 8);
    pthread_rwlock_unlock(&table);
}

static NOINLINE void reader(void) {
    pthread_rwlock_rdlock(&table);
    pthread_rwlock_unlock(&table);
}

static NOINLINE void sleeper(long turn) {
    pthread_mutex_lock(&lock);
    POKE(arrived, turn);
    double start = now();
    while (signalled != turn)
        pthread_cond_wait(&changed, &lock);
    slept += now() - start;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void waker(long turn) {
    keep_until_blocked(turn, NULL, 0);
    pthread_mutex_lock(&lock);
    signalled = turn;
    pthread_mutex_unlock(&lock);
    pthread_cond_signal(&changed);
}

static void take_turns(long id) {
    for (long turn = 1; turn <= 3 * ROUNDS; turn++) {
        if (id == 0) {
            (turn % 3 == 0 ? hog : turn % 3 == 1 ? writer : waker)(turn);
            AWAIT(PEEK(finished) == turn);
            continue;
        }
        AWAIT(PEEK(holding) == turn);
        if (turn % 3 == 2) {
            sleeper(turn);
        } else {
            POKE(arrived, turn);
            turn % 3 == 0 ? (impatient(), victim()) : reader();
        }
        POKE(finished, turn);
    }
}

int main(void) {
    run_threads(2, take_turns);
    fprintf(stderr, "%f %f %f\n", held, waited, slept);
    return pass();
}
