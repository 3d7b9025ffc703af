// Data written under two locks is consistent to a reader that holds either one.
//
// expect: elided
#include "check.h"

static pthread_mutex_t locks[2];

static void section(long step) {
    pthread_mutex_lock(&locks[0]);
    pthread_mutex_lock(&locks[1]);
    post_entry(step);
    pthread_mutex_unlock(&locks[1]);
    pthread_mutex_unlock(&locks[0]);

    pthread_mutex_lock(&locks[step % 2]);
    audit_entry(~step);
    pthread_mutex_unlock(&locks[step % 2]);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
