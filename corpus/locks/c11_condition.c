// C11 threads take turns through a C11 condition variable.
//
// expect: elided
#include "check.h"
#include <threads.h>

enum { TURNS = 300 };

static mtx_t lock;
static cnd_t changed;
static long turn;

static int take_turns(void *id) {
    for (long i = 0; i < TURNS; i++) {
        mtx_lock(&lock);
        while (turn % 2 != (long)id)
            CHECK(cnd_wait(&changed, &lock) == thrd_success);
        post_entry(turn++);
        cnd_signal(&changed);
        mtx_unlock(&lock);
    }
    return 0;
}

int main(void) {
    mtx_init(&lock, mtx_plain);
    cnd_init(&changed);
    thrd_t other;
    CHECK(thrd_create(&other, take_turns, (void *)1) == thrd_success);
    take_turns(NULL);
    thrd_join(other, NULL);
    CHECK(entries_posted() == 2 * TURNS);
    plain_sections();
    return pass();
}
