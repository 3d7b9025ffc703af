// One load is first met on memory that needs no log: the section's own frames, a block that it has
// allocated, or constants. When it later reads shared memory it must see conflicts, and the section's
// own stores.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static const long constant = 7;
static long count;

// The loop gives the load a trace of its own, and each kind of memory has its own copy.
#define READER(name)                                                                               \
    static __attribute__((noipa)) long name(const volatile long *word, long times) {               \
        long total = 0;                                                                            \
        while (times-- > 0)                                                                        \
            total += *word;                                                                        \
        return total;                                                                              \
    }
READER(from_frame)
READER(from_block)
READER(from_constant)

static NOINLINE void meet_private_memory(void) {
    long local = constant;
    CHECK(from_frame(&local, 50) + from_constant(&constant, 50) == 100 * constant);
    long *block = malloc(sizeof *block);
    *block = constant;
    CHECK(from_block(block, 50) == 50 * constant);
    free(block);
}

static void section(long step) {
    long (*const readers[])(const volatile long *, long) = {from_frame, from_block, from_constant};
    long (*read)(const volatile long *, long) = readers[step % LENGTH(readers)];
    pthread_mutex_lock(&lock);
    long before = read(&count, 50) / 50;
    dawdle(100);
    count = before + 1;
    CHECK(read(&count, 50) == 50 * (before + 1));
    pthread_mutex_unlock(&lock);
}

int main(void) {
    free(malloc(1));
    for (long i = 0; i < 20; i++) {
        static volatile long stores;
        pthread_mutex_lock(&lock);
        // Code is translated once for before the first shared store, and once for after it.
        meet_private_memory();
        stores++;
        meet_private_memory();
        pthread_mutex_unlock(&lock);
    }
    contend(section);
    CHECK(count == CONTENDED_STEPS);
    return pass();
}
