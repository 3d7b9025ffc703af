// A read that overlaps earlier writes in part takes each byte from the latest write, or from
// memory.
//
// expect: elided
#include "mirror.h"

typedef uint32_t loose32 __attribute__((aligned(1), may_alias));
typedef uint64_t loose64 __attribute__((aligned(1), may_alias));

static uint64_t overlap(uint8_t *middle, uint64_t random) {
    volatile uint8_t *at = middle + random % 64;
    *(volatile loose32 *)at = random;
    uint64_t above = *(volatile loose64 *)(at + 2);
    uint64_t below = *(volatile loose64 *)(at - 6);
    at[1] = random >> 40;
    at[5] = random >> 48;
    uint64_t around = *(volatile loose64 *)(at - 1);
    return scramble(above) + scramble(below + 1) + scramble(around + 2) + at[3];
}

int main(void) {
    check_against_mirror(overlap);
    return pass();
}
