// A fault handler leaves by siglongjmp. The section's stores stand and its lock is still held.
//
// expect: elided
#include "check.h"
#include <setjmp.h>

static sigjmp_buf recovery;
static long stores;

static void on_fault(int number, siginfo_t *info, void *context) {
    siglongjmp(recovery, 1);
}

static NOINLINE void fault_in_section(pthread_mutex_t *lock, volatile long *inaccessible) {
    if (sigsetjmp(recovery, 1) == 0) {
        pthread_mutex_lock(lock);
        POKE(stores, stores + 1);
        (void)*inaccessible;
        CHECK(!"the load did not fault");
    }
    CHECK(pthread_mutex_trylock(lock) == EBUSY);
    pthread_mutex_unlock(lock);
}

int main(void) {
    long *inaccessible = map_pages(1, PROT_NONE);
    handle_signal(SIGSEGV, on_fault, 0);
    for (long round = 1; round <= 50; round++) {
        fault_in_section(fresh_mutex(), inaccessible);
        CHECK(stores == round);
    }
    plain_sections();
    return pass();
}
