// Sections that make more accesses than the logs hold, all to a few heap pages.
#pragma once
#include "check.h"

enum { BUFFER_BYTES = 4 * PAGE, PASSES = 12, SECTIONS = 300 };

// `spare` belongs to whoever the program likes: stirring never touches it.
struct cell {
    uint16_t count;
    uint8_t spare[2];
};
enum { CELLS = BUFFER_BYTES / sizeof(struct cell) };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static inline struct cell *new_buffer(void) {
    struct cell *cells = aligned_alloc(PAGE, BUFFER_BYTES);
    CHECK(cells != NULL);
    return memset(cells, 0, BUFFER_BYTES);
}

// Adds PASSES to every count. They are all equal before and after.
__attribute__((unused)) static NOINLINE void stir(volatile struct cell *cells) {
    for (int pass = 0; pass < PASSES; pass++) {
        uint16_t expected = cells[0].count;
        for (long i = 0; i < CELLS; i++)
            CHECK(cells[i].count++ == expected);
    }
}

__attribute__((unused)) static NOINLINE void stir_in_section(struct cell *cells) {
    pthread_mutex_lock(&lock);
    stir(cells);
    pthread_mutex_unlock(&lock);
}

static inline void check_stirred(const struct cell *cells, long times) {
    for (long i = 0; i < CELLS; i++)
        CHECK(cells[i].count == (uint16_t)(times * PASSES));
}
