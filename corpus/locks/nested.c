// A lock taken inside another section excludes threads that take it alone or inside a third lock.
//
// expect: elided
#include "check.h"

static pthread_mutex_t outer[2], inner;
static long outer_count[2];

static void section(long step) {
    long which = step % 3;
    if (which < 2)
        pthread_mutex_lock(&outer[which]);
    pthread_mutex_lock(&inner);
    post_entry(step);
    pthread_mutex_unlock(&inner);
    if (which < 2) {
        outer_count[which]++;
        pthread_mutex_unlock(&outer[which]);
    }
}

int main(void) {
    check_exclusion(section);
    CHECK(outer_count[0] + outer_count[1] == CONTENDED_STEPS - CONTENDED_STEPS / 3);
    return pass();
}
