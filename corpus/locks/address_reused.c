// One address holds a default mutex, an error-checking one, a rwlock and a spin lock in turn, and
// each behaves as what it now is.
//
// expect: elided
#include "check.h"

static union {
    pthread_mutex_t mutex;
    pthread_rwlock_t rwlock;
    pthread_spinlock_t spin;
} slot;

static bool checked;

static void under_mutex(long step) {
    pthread_mutex_lock(&slot.mutex);
    if (checked)
        CHECK(pthread_mutex_lock(&slot.mutex) == EDEADLK);
    post_entry(step);
    pthread_mutex_unlock(&slot.mutex);
}

static void under_rwlock(long step) {
    pthread_rwlock_wrlock(&slot.rwlock);
    post_entry(step);
    pthread_rwlock_unlock(&slot.rwlock);
}

static void under_spin_lock(long step) {
    pthread_spin_lock(&slot.spin);
    post_entry(step);
    pthread_spin_unlock(&slot.spin);
}

int main(void) {
    init_mutex(&slot.mutex, PTHREAD_MUTEX_DEFAULT);
    check_exclusion(under_mutex);
    CHECK(pthread_mutex_destroy(&slot.mutex) == 0);

    checked = true;
    init_mutex(&slot.mutex, PTHREAD_MUTEX_ERRORCHECK);
    check_exclusion(under_mutex);
    CHECK(pthread_mutex_destroy(&slot.mutex) == 0);

    pthread_rwlock_init(&slot.rwlock, NULL);
    check_exclusion(under_rwlock);
    CHECK(pthread_rwlock_destroy(&slot.rwlock) == 0);

    pthread_spin_init(&slot.spin, PTHREAD_PROCESS_PRIVATE);
    check_exclusion(under_spin_lock);
    return pass();
}
