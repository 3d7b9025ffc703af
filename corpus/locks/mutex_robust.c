// A robust mutex is really taken, so the death of its owner is reported.
//
// expect: never-elided
#include "check.h"

static pthread_mutex_t lock;

static void section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

static void die_holding_lock(long id) {
    CHECK(pthread_mutex_lock(&lock) == 0);
}

int main(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    CHECK(pthread_mutex_init(&lock, &attributes) == 0);

    run_threads(1, die_holding_lock);
    CHECK(pthread_mutex_lock(&lock) == EOWNERDEAD);
    CHECK(pthread_mutex_consistent(&lock) == 0);
    CHECK(pthread_mutex_unlock(&lock) == 0);
    check_exclusion(section);
    return pass();
}
