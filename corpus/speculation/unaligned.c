// Loads and read-modify-writes of every width straddle words, cache lines and pages.
//
// expect: elided
#include "mirror.h"

typedef uint16_t loose16 __attribute__((aligned(1), may_alias));
typedef uint32_t loose32 __attribute__((aligned(1), may_alias));
typedef uint64_t loose64 __attribute__((aligned(1), may_alias));
typedef uint64_t loose128 __attribute__((vector_size(16), aligned(1), may_alias));

static uint64_t update(uint8_t *middle, uint64_t random) {
    uint8_t *start = middle - 16;
    *(loose16 *)(start + random % 24) += random;
    *(loose32 *)(start + (random >> 8) % 24) ^= random;
    *(loose64 *)(start + (random >> 16) % 24) -= random;
    *(loose128 *)(start + (random >> 24) % 24) += random;
    return *(loose64 *)(start + (random >> 32) % 24);
}

int main(void) {
    check_against_mirror(update);
    return pass();
}
