// A thread waits for one that has made itself nicer. That is no inversion if it is the "waiter" that
// has, or if the mutex lets its holder "inherit".
#include "clash.h"
#include <sys/resource.h>

static bool waiter_is_nicer;

static void be_nice(void) {
    CHECK(setpriority(PRIO_PROCESS, gettid(), 19) == 0);
}

static NOINLINE void *holder(void *unused) {
    if (!waiter_is_nicer)
        be_nice();
    pthread_mutex_lock(&first);
    int alone = PEEK(first.__data.__lock);
    finish();
    while (PEEK(first.__data.__lock) == alone)
        usleep(100);
    pthread_mutex_unlock(&first);
    return NULL;
}

int main(int argc, char **argv) {
    waiter_is_nicer = is_case(argc, argv, "waiter");
    if (is_case(argc, argv, "inherit")) {
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
        CHECK(pthread_mutex_init(&first, &attributes) == 0);
    }
    pthread_t thread = start_thread(holder, NULL);
    while (!PEEK(finished))
        usleep(100);
    if (waiter_is_nicer)
        be_nice();
    pthread_mutex_lock(&first);
    pthread_mutex_unlock(&first);
    join_thread(thread);
    return pass();
}
