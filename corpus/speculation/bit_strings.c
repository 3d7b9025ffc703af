// Bit instructions with a register offset reach memory far from their operand's address.
//
// expect: elided
#include "mirror.h"

static uint64_t flip_and_test(uint8_t *middle, uint64_t random) {
    long bit = (long)(random % 1024) - 512;
    bool before, after;
    __asm__ volatile("btc %2, (%1)" : "=@ccc"(before) : "r"(middle), "r"(bit) : "memory");
    __asm__ volatile("bt %2, (%1)" : "=@ccc"(after) : "r"(middle), "r"(bit) : "memory");
    CHECK(before != after);
    return middle[bit >> 3];
}

int main(void) {
    check_against_mirror(flip_and_test);
    return pass();
}
