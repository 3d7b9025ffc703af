// A spin lock excludes, whether taken by lock or by trylock, and is busy to its holder.
//
// expect: elided
#include "check.h"

static pthread_spinlock_t lock;

static void section(long step) {
    if (step % 2)
        CHECK(pthread_spin_lock(&lock) == 0);
    else
        AWAIT(pthread_spin_trylock(&lock) == 0);
    post_entry(step);
    CHECK(pthread_spin_unlock(&lock) == 0);
}

int main(void) {
    // In glibc, pthread_spin_init and pthread_spin_unlock are one function.
    CHECK(pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE) == 0);
    check_exclusion(section);
    pthread_spin_lock(&lock);
    CHECK(pthread_spin_trylock(&lock) == EBUSY);
    pthread_spin_unlock(&lock);
    return pass();
}
