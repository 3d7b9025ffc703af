// A second thread calls execve from inside a section, after one call that fails. Only the new image
// runs enough sections to meet the expectation.
//
// expect: elided
#include "check.h"

static void *replace_process(void *self) {
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    CHECK(execl("/nonexistent", "nonexistent", NULL) == -1 && errno == ENOENT);
    pthread_mutex_unlock(lock);

    pthread_mutex_lock(lock);
    execl(self, self, "again", NULL);
    return NULL;
}

int main(int argc, char **argv) {
    if (argc == 1) {
        join_thread(start_thread(replace_process, argv[0]));
        CHECK(!"execve failed");
    }
    check_exclusion(ledger_section);
    return pass();
}
