// Figure 3.10: a section initialises an object and then stores a pointer to it. A reader outside
// the lock that sees the pointer sees the contents, whichever has the lower address.
//
// expect: elided
#include "litmus.h"

static struct {
    long below[64], *pointer, above[64];
} memory;

static long *object = memory.below, seen = 1;

static void initialiser(void) {
    pthread_mutex_lock(lock);
    POKE(memory.pointer, NULL); // A log that merges stores would give the pointer this early place.
    for (long i = 0; i < LENGTH(memory.below); i++)
        POKE(object[i], 1);
    POKE(memory.pointer, object);
    pthread_mutex_unlock(lock);
}

static void reader(void) {
    for (long tries = 0; tries < 5000; tries++) {
        long *found = PEEK(memory.pointer);
        if (found) {
            seen = PEEK(found[LENGTH(memory.below) - 1]);
            return;
        }
    }
}

static void judge(void) {
    CHECK(seen == 1);
    memset(&memory, 0, sizeof memory);
    object = object == memory.below ? memory.above : memory.below;
}

int main(void) {
    return run_litmus((struct litmus){4000, {initialiser, reader}, judge});
}
