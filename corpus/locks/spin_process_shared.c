// A spin lock in shared memory excludes another process. Nothing in the lock's word says that it is
// shared.
#include "check.h"

struct shared {
    pthread_spinlock_t lock;
    long count, arrived;
};

int main(void) {
    struct shared *shared =
        mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(shared != MAP_FAILED);
    CHECK(pthread_spin_init(&shared->lock, PTHREAD_PROCESS_SHARED) == 0);

    pid_t child = fork();
    __atomic_fetch_add(&shared->arrived, 1, __ATOMIC_SEQ_CST);
    AWAIT(PEEK(shared->arrived) == 2);
    for (long i = 0; i < 10 * STEPS; i++) {
        pthread_spin_lock(&shared->lock);
        long seen = shared->count;
        dawdle(20);
        shared->count = seen + 1;
        pthread_spin_unlock(&shared->lock);
    }
    if (child == 0)
        _exit(0);
    CHECK(wait_status(child) == 0);
    CHECK(shared->count == 20 * STEPS);
    return pass();
}
