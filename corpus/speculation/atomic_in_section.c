// Locked instructions in a section are atomic against those outside it, and happen once.
//
// expect: elided
// expect: aborts atomic
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count;

static void section(long step) {
    pthread_mutex_lock(&lock);
    __atomic_fetch_add(&count, 1, __ATOMIC_RELAXED);
    post_entry(step);
    pthread_mutex_unlock(&lock);
    __atomic_fetch_add(&count, 1, __ATOMIC_RELAXED);
}

int main(void) {
    check_exclusion(section);
    CHECK(count == 2 * CONTENDED_STEPS);
    plain_sections();
    return pass();
}
