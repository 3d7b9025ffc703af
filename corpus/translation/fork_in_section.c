// Fork handlers hold a lock across fork, so the child inherits consistent data and can unlock.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long finished;

static void acquire(void) {
    pthread_mutex_lock(&lock);
}

static void release(void) {
    pthread_mutex_unlock(&lock);
}

static void section(long step) {
    pthread_mutex_lock(&lock);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

static void *keep_posting(void *unused) {
    for (long step = 0; !PEEK(finished); step++) {
        section(step);
        dawdle(100);
    }
    return NULL;
}

int main(void) {
    CHECK(pthread_atfork(acquire, release, release) == 0);
    pthread_t poster = start_thread(keep_posting, NULL);
    for (long round = 0; round < 10; round++) {
        pid_t child = fork();
        if (child == 0) {
            long inherited = entries_posted();
            section(round);
            _exit(entries_posted() != inherited + 1);
        }
        CHECK(wait_status(child) == 0);
    }
    POKE(finished, 1);
    join_thread(poster);
    plain_sections();
    return pass();
}
