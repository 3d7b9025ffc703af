// Runs each generated loop in a section on one buffer, and outside any on another.
#include "dense.h"

enum { BYTES = 28 * PAGE };

extern uint64_t (*const loops[])(uint8_t *middle);

static uint8_t *new_pages(void) {
    uint8_t *bytes = mmap(NULL, BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(bytes != MAP_FAILED);
    for (long i = 0; i < BYTES; i++)
        bytes[i] = scramble(i);
    return bytes;
}

int main(void) {
    uint8_t *actual = new_pages(), *expected = new_pages();
    struct cell *cells = new_buffer();
    for (long i = 0; loops[i / 3]; i++) {
        long middle = BYTES / 2 - PAGE / 2 + scramble(i) % PAGE;
        pthread_mutex_lock(&lock);
        // This makes the section use page copies.
        stir(cells);
        uint64_t result = loops[i / 3](actual + middle);
        pthread_mutex_unlock(&lock);
        if (result != loops[i / 3](expected + middle) || memcmp(actual, expected, BYTES)) {
            fprintf(stderr, "loop%ld differs\n", i / 3);
            return 1;
        }
    }
    return pass();
}
