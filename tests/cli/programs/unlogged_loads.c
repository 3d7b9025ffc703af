// Sections that make more loads than the read log holds, through a pointer to the memory that the
// argument names: their own "frames", a "block" that they allocated, "constants", the stack
// protector's "canary", or "shared" memory.
#include "check.h"

enum { SECTIONS = 300, WORDS = 64, LOADS = 40000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static const long constants[WORDS] = {[0 ... WORDS - 1] = 1};
static long shared[WORDS] = {[0 ... WORDS - 1] = 1};

static NOINLINE long sum(const volatile long *words) {
    long total = 0;
    for (long i = 0; i < LOADS; i++)
        total += words[i % WORDS];
    return total;
}

static NOINLINE long fill_and_sum(volatile long *words) {
    for (long i = 0; i < WORDS; i++)
        words[i] = 1;
    return sum(words);
}

static NOINLINE long sum_frames(void) {
    long words[WORDS];
    return fill_and_sum(words);
}

static NOINLINE long sum_block(void) {
    long *words = malloc(WORDS * sizeof *words), total = fill_and_sum(words);
    free(words);
    return total;
}

static NOINLINE long protected_one(void) {
    escape(NULL);
    return 1;
}

static NOINLINE long sum_calls(void) {
    long total = 0;
    for (long i = 0; i < LOADS; i++)
        total += protected_one();
    return total;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    bool frames = !strcmp(argv[1], "frames"), block = !strcmp(argv[1], "block");
    bool canary = !strcmp(argv[1], "canary");
    const long *words = strcmp(argv[1], "shared") ? constants : shared;
    for (long i = 0; i < SECTIONS + 50; i++) {
        pthread_mutex_lock(&lock);
        long total = frames ? sum_frames() : block ? sum_block() : canary ? sum_calls() : sum(words);
        pthread_mutex_unlock(&lock);
        CHECK(total == LOADS);
    }
    return pass();
}
