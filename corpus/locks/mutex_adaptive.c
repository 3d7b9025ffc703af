// glibc's adaptive mutex, which spins before it sleeps, excludes.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;

static void section(long step) {
    CHECK(pthread_mutex_lock(&lock) == 0);
    post_entry(step);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
