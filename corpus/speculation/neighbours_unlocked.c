// A commit does not write the bytes around and between its stores, which another thread updates
// under no lock.
//
// expect: elided
#include "check.h"

static _Alignas(8) struct {
    uint8_t before, locked_byte, between[2];
    uint16_t locked_half;
    uint8_t after;
} word;

static long finished;

static void in_sections(void) {
    for (long i = 0; i < 2 * STEPS; i++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        word.locked_byte++;
        word.locked_half++;
        dawdle(200);
        pthread_mutex_unlock(lock);
    }
    POKE(finished, 1);
}

static void unlocked(void) {
    uint8_t *bytes[] = {&word.before, &word.between[0], &word.between[1], &word.after};
    for (uint8_t count = 0; !PEEK(finished); count++) {
        for (long i = 0; i < LENGTH(bytes); i++) {
            CHECK(PEEK(*bytes[i]) == count);
            POKE(*bytes[i], count + 1);
        }
    }
}

static void worker(long id) {
    (id == 0 ? in_sections : unlocked)();
}

int main(void) {
    run_threads(2, worker);
    CHECK(word.locked_half == 2 * STEPS && word.locked_byte == (uint8_t)(2 * STEPS));
    plain_sections();
    return pass();
}
