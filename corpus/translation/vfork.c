// vfork works inside a section and outside, and the child, which borrows the parent's memory,
// leaves the parent able to elide.
//
// expect: elided
#include "check.h"

static NOINLINE void run_child(const char *self) {
    pid_t child = vfork();
    if (child == 0) {
        if (self)
            execl(self, self, "child", NULL);
        _exit(3);
    }
    CHECK(WEXITSTATUS(wait_status(child)) == (self ? 7 : 3));
}

int main(int argc, char **argv) {
    if (argc > 1)
        return 7;
    for (long round = 0; round < 2; round++) {
        const char *self = round ? argv[0] : NULL;
        run_child(self);
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        post_entry(round);
        run_child(self);
        pthread_mutex_unlock(lock);
    }
    CHECK(entries_posted() == 2);
    plain_sections();
    return pass();
}
