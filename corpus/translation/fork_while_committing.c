// A child forked while other threads translate and commit can run sections, and threads, of its
// own.
//
// expect: elided
#include "check.h"

static long finished;

static void *keep_committing(void *unused) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static char lines[16][64];
    for (long step = 0; !PEEK(finished); step++) {
        pthread_mutex_lock(&lock);
        snprintf(lines[step % LENGTH(lines)], sizeof *lines, "%ld %g", step, step / 7.0);
        pthread_mutex_unlock(&lock);
    }
    return NULL;
}

static void post_some(long id) {
    for (long step = 0; step < 50; step++)
        ledger_section(step);
}

int main(void) {
    pthread_t committer = start_thread(keep_committing, NULL);
    for (long round = 0; round < 10; round++) {
        pid_t child = fork();
        if (child == 0) {
            post_some(0);
            run_threads(1, post_some);
            _exit(entries_posted() != 100);
        }
        CHECK(wait_status(child) == 0);
    }
    POKE(finished, 1);
    join_thread(committer);
    plain_sections();
    return pass();
}
