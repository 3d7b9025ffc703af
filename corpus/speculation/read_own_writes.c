// A read finds the latest write to its bytes, among hundreds of writes and additions of all sizes,
// also where addresses differ by a multiple of 64 KiB or lie across one.
//
// expect: elided
#include "check.h"

typedef uint16_t loose16 __attribute__((aligned(1), may_alias));
typedef uint32_t loose32 __attribute__((aligned(1), may_alias));
typedef uint64_t loose64 __attribute__((aligned(1), may_alias));

enum { SPAN = 1 << 16 };

// An update whose flags are overwritten at once.
#define BLINDLY(update) __asm__ volatile(update "; cmp %0, %0" : : "r"(at), "q"(random) : "memory", "cc")

// The accesses go to a few spots, so that most reads meet a write.
static NOINLINE uint64_t shuffle(uint8_t *base, uint64_t seed) {
    static const long spots[] = {SPAN - 8, SPAN + 1024, 2 * SPAN + 1024, 2 * SPAN - 8};
    uint64_t sum = 0;
    for (long step = seed % 8 == 0 ? 800 : 60; step > 0; step--) {
        uint64_t random = scramble(seed << 10 | step);
        long size = 1 << (random >> 8) % 4, offset = (random >> 16) % 16;
        uint8_t *at = base + spots[random % 4] + (random >> 24 & 3 ? offset & -size : offset);
        if (random >> 32 & 1) {
            if (size == 1) *(volatile uint8_t *)at = random >> 40;
            if (size == 2) *(volatile loose16 *)at = random >> 40;
            if (size == 4) *(volatile loose32 *)at = random >> 32;
            if (size == 8) *(volatile loose64 *)at = random;
        } else if (random >> 33 & 1) {
            if (size == 1) BLINDLY("addb %b1, (%0)");
            if (size == 2) BLINDLY("decw (%0)");
            if (size == 4) BLINDLY("subl %k1, (%0)");
            if (size == 8) BLINDLY("addq %1, (%0)");
        } else {
            if (size == 1) sum += *(volatile uint8_t *)at;
            if (size == 2) sum += *(volatile loose16 *)at;
            if (size == 4) sum += *(volatile loose32 *)at;
            if (size == 8) sum += *(volatile loose64 *)at;
            sum = scramble(sum);
        }
    }
    return sum;
}

static uint8_t *aligned_area(void) {
    uintptr_t start = (uintptr_t)map_pages(4 * SPAN / PAGE, PROT_READ | PROT_WRITE);
    return (uint8_t *)((start + SPAN - 1) & -(uintptr_t)SPAN);
}

int main(void) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    uint8_t *locked = aligned_area(), *plain = aligned_area();
    for (long seed = 0; seed < SOLO_STEPS; seed++) {
        uint64_t expected = shuffle(plain, seed);
        pthread_mutex_lock(&lock);
        uint64_t found = shuffle(locked, seed);
        pthread_mutex_unlock(&lock);
        CHECK(found == expected);
    }
    CHECK(memcmp(locked, plain, 3 * SPAN) == 0);
    return pass();
}
