// An inner lock excludes when the outer one is really held, and when the inner one is held by a
// thread that cannot speculate.
//
// expect: elided
#include "check.h"

static pthread_mutex_t outer, inner;

static void post_under_inner(long step) {
    pthread_mutex_lock(&inner);
    post_entry(step);
    pthread_mutex_unlock(&inner);
}

static void section(long step) {
    if (step % 8 == 0) {
        pthread_mutex_lock(&outer);
        force_fallback();
        post_under_inner(step);
        pthread_mutex_unlock(&outer);
    } else if (step % 8 == 1) {
        pthread_mutex_lock(&inner);
        force_fallback();
        post_entry(step);
        pthread_mutex_unlock(&inner);
    } else {
        pthread_mutex_lock(&outer);
        post_under_inner(step);
        pthread_mutex_unlock(&outer);
    }
}

int main(void) {
    check_exclusion(section);
    return pass();
}
