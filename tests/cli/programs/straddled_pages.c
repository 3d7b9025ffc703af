// Dense sections with accesses that cross from one page to the next. The same work outside any
// section, on a second buffer, gives the expected bytes. With an argument, the first such accesses
// come before any dense use of the pages.
#include "dense.h"

typedef uint64_t loose_word __attribute__((aligned(1), may_alias));
typedef uint64_t loose_vector __attribute__((vector_size(16), aligned(1), may_alias));

static bool straddles_early;

// Touches the boundaries between pages, and those with the pages before and after the buffer.
static NOINLINE void straddle(uint8_t *bytes, long step) {
    for (long boundary = 0; boundary <= BUFFER_BYTES; boundary += PAGE) {
        uint8_t *at = bytes + boundary;
        *(volatile loose_word *)(at - 1 - step % 7) += scramble(step);
        *(volatile loose_vector *)(at - 1 - step % 15) += (loose_vector){step, at[-1] + at[0]};
        memmove(at - 40, at - 37, 64 + step % 32);
    }
}

static NOINLINE void churn(uint8_t *bytes, long step) {
    if (straddles_early)
        straddle(bytes, step);
    for (int pass = 0; pass < PASSES; pass++) {
        for (long i = 0; i < CELLS; i++)
            ((volatile uint32_t *)bytes)[i] += i + step;
        straddle(bytes, step + pass);
    }
}

static void work(long id) {
    enum { PADDED = BUFFER_BYTES + 2 * PAGE };
    uint8_t *actual = aligned_alloc(PAGE, PADDED), *expected = aligned_alloc(PAGE, PADDED);
    CHECK(actual && expected);
    memset(actual, id, PADDED);
    memset(expected, id, PADDED);
    for (long step = 0; step < SECTIONS; step++) {
        pthread_mutex_lock(&lock);
        churn(actual + PAGE, step);
        pthread_mutex_unlock(&lock);
        churn(expected + PAGE, step);
        CHECK(memcmp(actual, expected, PADDED) == 0);
    }
}

int main(int argc, char **argv) {
    (void)argv;
    straddles_early = argc > 1;
    run_threads(2, work);
    return pass();
}
