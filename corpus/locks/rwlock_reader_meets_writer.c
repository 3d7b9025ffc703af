// A reader with no read log never sees half of a writer's work, whether that writer is elided or
// really holds the lock, and whether or not the reader stores anything itself.
//
// expect: elided
#include "check.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static volatile long first __attribute__((aligned(64))), second __attribute__((aligned(64)));
static bool is_over;

static void write_all(void) {
    for (long step = 0; step < 3000; step++) {
        pthread_rwlock_wrlock(&lock);
        first++;
        if (step % 8 == 0)
            force_fallback();
        second++;
        pthread_rwlock_unlock(&lock);
        dawdle(3000);
    }
    POKE(is_over, true);
}

static void read_all(void) {
    static volatile long note;
    for (long step = 0; step < SOLO_STEPS || !PEEK(is_over); step++) {
        pthread_rwlock_rdlock(&lock);
        long before = first;
        dawdle(400);
        long after = second;
        if (step % 2)
            note = after;
        pthread_rwlock_unlock(&lock);
        CHECK(before == after && note <= after);
    }
}

static void work(long id) {
    id == 0 ? write_all() : read_all();
}

int main(void) {
    run_threads(2, work);
    return pass();
}
