// backtrace and return addresses inside a section are the same as outside it.
//
// expect: elided
#include "check.h"
#include <execinfo.h>

struct trace {
    void *frames[16], *return_address;
    int depth;
};

static NOINLINE void capture(struct trace *trace) {
    trace->depth = backtrace(trace->frames, LENGTH(trace->frames));
    trace->return_address = __builtin_return_address(0);
}

static NOINLINE void capture_under(pthread_mutex_t *volatile lock, struct trace *trace) {
    if (lock)
        pthread_mutex_lock(lock);
    capture(trace);
    if (lock)
        pthread_mutex_unlock(lock);
}

int main(void) {
    static struct trace traces[20];
    // The volatile counter keeps the loop, and so the call site, from being duplicated.
    for (volatile long i = 0; i < LENGTH(traces); i++) {
        pthread_mutex_t *volatile lock = i > 0 ? fresh_mutex() : NULL;
        capture_under(lock, &traces[i]);
    }
    CHECK(traces[0].depth >= 4);
    for (long i = 1; i < LENGTH(traces); i++)
        CHECK(memcmp(&traces[i], &traces[0], sizeof *traces) == 0);
    plain_sections();
    return pass();
}
