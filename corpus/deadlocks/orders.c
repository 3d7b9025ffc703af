// Two threads nest locks in opposite orders, one after the other, so nothing hangs. That is a fault
// unless they are "gated" by a third lock, the inner lock is only "tried", both are "readers", or the
// addresses have been "reused" for new locks. With "three", the inversion takes three nestings.
#include "clash.h"

static pthread_mutex_t third = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlocks[2] = {PTHREAD_RWLOCK_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER};
static bool gated, tried, readers;

#define NEST(outer, inner)                                                                         \
    do {                                                                                           \
        pthread_mutex_lock(outer);                                                                 \
        CHECK((tried ? pthread_mutex_trylock(inner) : pthread_mutex_lock(inner)) == 0);            \
        pthread_mutex_unlock(inner);                                                               \
        pthread_mutex_unlock(outer);                                                               \
    } while (0)

static NOINLINE void forwards(void) {
    NEST(&first, &second);
}

static NOINLINE void backwards(void) {
    NEST(&second, &first);
}

static void read_both(long side) {
    pthread_rwlock_rdlock(&rwlocks[side]);
    pthread_rwlock_rdlock(&rwlocks[!side]);
    pthread_rwlock_unlock(&rwlocks[!side]);
    pthread_rwlock_unlock(&rwlocks[side]);
}

static void *go(void *side) {
    if (gated)
        pthread_mutex_lock(&third);
    for (long i = 0; i < 10; i++)
        readers ? read_both(side != NULL) : side ? backwards() : forwards();
    if (gated)
        pthread_mutex_unlock(&third);
    return NULL;
}

int main(int argc, char **argv) {
    gated = is_case(argc, argv, "gated");
    tried = is_case(argc, argv, "tried");
    readers = is_case(argc, argv, "readers");
    join_thread(start_thread(go, NULL));
    if (is_case(argc, argv, "reused"))
        first = second = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    if (is_case(argc, argv, "three")) {
        NEST(&second, &third);
        NEST(&third, &first);
    } else {
        join_thread(start_thread(go, &first));
    }
    return pass();
}
