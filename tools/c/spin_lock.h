// Included before a workload, this makes each of its locks a test-and-test-and-set spin lock.
// Readers exclude each other, and a wait on a condition variable wakes spuriously at once.
#pragma once
#include <immintrin.h>
#include <pthread.h>

// The state is the first word of the lock that it replaces, so the program's layout is unchanged.
static inline int spin_acquire(void *lock) {
    while (__atomic_exchange_n((int *)lock, 1, __ATOMIC_ACQUIRE)) {
        while (__atomic_load_n((int *)lock, __ATOMIC_RELAXED))
            _mm_pause();
    }
    return 0;
}

static inline int spin_release(void *lock) {
    __atomic_store_n((int *)lock, 0, __ATOMIC_RELEASE);
    return 0;
}

static inline int spin_wait(void *lock) {
    spin_release(lock);
    for (int i = 0; i < 16; i++)
        _mm_pause();
    return spin_acquire(lock);
}

#ifdef __cplusplus
#include <mutex>

namespace std {
class spin_mutex {
    int held = 0;

public:
    void lock() { spin_acquire(&held); }
    void unlock() { spin_release(&held); }
};
} // namespace std

#define mutex spin_mutex
#endif

#define pthread_mutex_lock spin_acquire
#define pthread_mutex_unlock spin_release
#define pthread_rwlock_rdlock spin_acquire
#define pthread_rwlock_wrlock spin_acquire
#define pthread_rwlock_unlock spin_release
#define pthread_cond_wait(condition, lock) spin_wait(lock)
#define pthread_cond_signal(condition) ((void)(condition))
