// C11 mutexes exclude in their plain, try, timed and recursive forms, and return C11's codes.
//
// expect: elided
#include "check.h"
#include <threads.h>

static mtx_t timed, recursive;
static struct timespec deadline;

static void timed_section(long step) {
    if (step % 3 == 0)
        CHECK(mtx_lock(&timed) == thrd_success);
    else if (step % 3 == 1)
        AWAIT(mtx_trylock(&timed) == thrd_success);
    else
        CHECK(mtx_timedlock(&timed, &deadline) == thrd_success);
    post_entry(step);
    CHECK(mtx_unlock(&timed) == thrd_success);
}

static void recursive_section(long step) {
    mtx_lock(&recursive);
    mtx_lock(&recursive);
    mtx_unlock(&recursive);
    post_entry(step);
    mtx_unlock(&recursive);
}

int main(void) {
    deadline = distant_deadline(CLOCK_REALTIME);
    CHECK(mtx_init(&timed, mtx_timed) == thrd_success);
    CHECK(mtx_init(&recursive, mtx_plain | mtx_recursive) == thrd_success);
    check_exclusion(timed_section);
    check_exclusion(recursive_section);

    mtx_lock(&timed);
    CHECK(mtx_trylock(&timed) == thrd_busy);
    CHECK(mtx_timedlock(&timed, &(struct timespec){1, 0}) == thrd_timedout);
    mtx_unlock(&timed);
    return pass();
}
