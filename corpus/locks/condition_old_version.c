// The condition functions of symbol version GLIBC_2.2.5, which old binaries call, work as well.
//
// expect: elided
#include "check.h"

__asm__(".symver pthread_cond_wait, pthread_cond_wait@GLIBC_2.2.5\n"
        ".symver pthread_cond_broadcast, pthread_cond_broadcast@GLIBC_2.2.5");

enum { TURNS = 300 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long turn;

static void take_turns(long id) {
    for (long i = 0; i < TURNS; i++) {
        pthread_mutex_lock(&lock);
        while (turn % 2 != id)
            CHECK(pthread_cond_wait(&changed, &lock) == 0);
        post_entry(turn++);
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&lock);
    }
}

int main(void) {
    run_threads(2, take_turns);
    CHECK(entries_posted() == 2 * TURNS);
    plain_sections();
    return pass();
}
