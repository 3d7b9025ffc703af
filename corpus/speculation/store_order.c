// An observer without the lock sees a section's stores whole and in program order, also where one
// address is stored twice.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uint64_t sequence, data[32], finished;

static void writer(void) {
    for (uint64_t i = 1; i <= 2 * STEPS; i++) {
        pthread_mutex_lock(&lock);
        POKE(sequence, 2 * i - 1);
        for (long k = LENGTH(data) - 1; k >= 0; k--)
            POKE(data[k], i * 0x0001000100010001);
        POKE(sequence, 2 * i);
        pthread_mutex_unlock(&lock);
        dawdle(200);
    }
    POKE(finished, 1);
}

static void observer(void) {
    for (long i = 0; !PEEK(finished); i++) {
        uint64_t before = PEEK(sequence), value = PEEK(data[i % LENGTH(data)]);
        CHECK(value == (value & 0xffff) * 0x0001000100010001);
        if (before % 2 == 0 && PEEK(sequence) == before)
            CHECK((value & 0xffff) == before / 2);
    }
}

static void worker(long id) {
    (id == 0 ? writer : observer)();
}

int main(void) {
    run_threads(2, worker);
    return pass();
}
