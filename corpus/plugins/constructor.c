// Takes locks and starts threads in its constructor. One mutex is left locked for the program.
#include "check.h"

pthread_mutex_t left_locked = PTHREAD_MUTEX_INITIALIZER;
long posted_in_constructor;

__attribute__((constructor)) static void construct(void) {
    check_exclusion(ledger_section);
    posted_in_constructor = entries_posted();
    pthread_mutex_lock(&left_locked);
}

__attribute__((destructor)) static void destruct(void) {
    ledger_section(0);
    CHECK(entries_posted() == posted_in_constructor + 1);
}
