// Initialising a spin lock inside a section does not count as an unlock, although glibc gives both
// operations one entry point.
//
// expect: elided
#include "check.h"

static pthread_spinlock_t outer;

static void section(long step) {
    pthread_spinlock_t inner = 0;
    pthread_spin_lock(&outer);
    pthread_spin_init(&inner, PTHREAD_PROCESS_PRIVATE);
    post_entry(step);
    pthread_spin_unlock(&outer);
    CHECK(pthread_spin_trylock(&inner) == 0);
    pthread_spin_unlock(&inner);
}

int main(void) {
    pthread_spin_init(&outer, PTHREAD_PROCESS_PRIVATE);
    check_exclusion(section);
    plain_sections();
    return pass();
}
