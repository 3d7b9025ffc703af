// A section reads back what it stored to lines that share their place in the write log's mirror:
// one line there, two and three, at every width, within a line and across two.
//
// build: -fno-strict-aliasing
// expect: elided
#include "check.h"

enum { STRIDE = 1 << 16, RIVALS = 4, WINDOW = 192, ACCESSES = 40 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

#define ACCESS(bytes)                                                                              \
    case bytes: {                                                                                  \
        typedef uint8_t vector __attribute__((vector_size(bytes), aligned(1), may_alias));         \
        if (stores)                                                                                \
            *(volatile vector *)place = *(vector *)data;                                           \
        else                                                                                       \
            *(vector *)data = *(volatile vector *)place;                                           \
        break;                                                                                     \
    }

static NOINLINE uint64_t use(uint8_t *memory, long stride, uint64_t seed) {
    uint64_t hash = 0;
    for (long i = 0; i < ACCESSES; i++) {
        seed = scramble(seed);
        uint8_t *place = memory + (seed >> 8) % RIVALS * stride + (seed >> 16) % (WINDOW - 32);
        uint64_t data[4] = {seed, ~seed, hash, seed * 3};
        bool stores = seed & 1;
        if (seed % 16 == 1) {
            *(uint32_t *)((uintptr_t)place & ~(uintptr_t)3) += (uint32_t)hash;
            continue;
        }
        switch (1 << (seed >> 40) % 6) {
            ACCESS(1) ACCESS(2) ACCESS(4) ACCESS(8) ACCESS(16) ACCESS(32)
        }
        hash = scramble(hash + data[0] + 3 * data[1] + 5 * data[2] + 7 * data[3]);
    }
    return hash;
}

int main(void) {
    uint8_t *pages = map_pages((RIVALS + 2) * STRIDE / PAGE, PROT_READ | PROT_WRITE);
    uint8_t *boundary = (uint8_t *)(((uintptr_t)pages + STRIDE + PAGE) & -(uintptr_t)STRIDE);
    // The second window lies across the end of the mirror.
    for (uint8_t *memory = boundary + 1024; memory > boundary - 1024; memory -= 1024 + 64) {
        static uint8_t expected[RIVALS * WINDOW] __attribute__((aligned(64)));
        memset(expected, 0, sizeof expected);
        for (long step = 0; step < 3000; step++) {
            pthread_mutex_lock(&lock);
            uint64_t hash = use(memory, STRIDE, step);
            pthread_mutex_unlock(&lock);
            CHECK(hash == use(expected, WINDOW, step));
        }
        for (long rival = 0; rival < RIVALS; rival++)
            CHECK(memcmp(memory + rival * STRIDE, expected + rival * WINDOW, WINDOW) == 0);
    }
    return pass();
}
