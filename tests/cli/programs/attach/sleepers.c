// Threads start to wait on a condition while a profile is attached, and go on waiting after it has gone.
// One is then woken, and the other cancelled, which has to unwind through the wait.
#include "target.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long sleeping, woken, cleaned_up;

static void clean_up(int *unused) {
    (void)unused;
    cleaned_up++;
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

static NOINLINE void *sleeper(void *until) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    // With -fexceptions, only an unwinder that gets this far runs it.
    __attribute__((cleanup(clean_up))) int guard = 0;
    sleeping++;
    while (woken < (long)until)
        CHECK(pthread_cond_wait(&changed, &lock) == 0);
    return until;
}

static long sleepers(void) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    long count = sleeping;
    CHECK(pthread_mutex_unlock(&lock) == 0);
    return count;
}

static void cancel(pthread_t thread) {
    CHECK(pthread_cancel(thread) == 0 && join_thread(thread) == PTHREAD_CANCELED);
}

int main(void) {
    // The first cancellation loads the unwinder and sets a signal action.
    cancel(start_thread(sleeper, (void *)2));
    await_attach();
    pthread_t early = start_thread(sleeper, (void *)2), late = start_thread(sleeper, (void *)2);
    pthread_t riser = start_thread(sleeper, (void *)1);
    AWAIT(sleepers() == 4);
    cancel(early);
    await_detach();
    cancel(late);
    CHECK(pthread_mutex_lock(&lock) == 0);
    woken = 1;
    CHECK(pthread_mutex_unlock(&lock) == 0 && pthread_cond_broadcast(&changed) == 0);
    CHECK(join_thread(riser) == (void *)1 && cleaned_up == 4);
    return pass();
}
