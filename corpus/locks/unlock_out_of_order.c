// The first lock taken may be the first released; the second goes on protecting its data.
//
// expect: elided
#include "check.h"

static pthread_mutex_t first, second;

static void section(long step) {
    if (step % 2) {
        pthread_mutex_lock(&first);
        pthread_mutex_lock(&second);
        pthread_mutex_unlock(&first);
    } else {
        pthread_mutex_lock(&second);
    }
    post_entry(step);
    pthread_mutex_unlock(&second);
}

int main(void) {
    check_exclusion(section);
    CHECK(pthread_mutex_destroy(&first) == 0 && pthread_mutex_destroy(&second) == 0);
    return pass();
}
