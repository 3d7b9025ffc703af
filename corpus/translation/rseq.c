// sched_getcpu, which reads the rseq area that the kernel rewrites, is right inside a section after
// the thread has moved to another core.
//
// expect: elided
#include "check.h"

int main(void) {
    cpu_set_t allowed, one_core;
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    for (int core = 0, visited = 0; core < CPU_SETSIZE && visited < 4; core++) {
        if (!CPU_ISSET(core, &allowed))
            continue;
        visited++;
        CPU_ZERO(&one_core);
        CPU_SET(core, &one_core);
        CHECK(sched_setaffinity(0, sizeof one_core, &one_core) == 0);
        for (long step = 0; step < 100; step++) {
            pthread_mutex_t *lock = fresh_mutex();
            pthread_mutex_lock(lock);
            int reported = sched_getcpu();
            pthread_mutex_unlock(lock);
            CHECK(reported == core);
        }
    }
    plain_sections();
    return pass();
}
