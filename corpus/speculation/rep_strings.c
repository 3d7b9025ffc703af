// Repeated string instructions give the native memory, counts and pointers, also with a count of
// zero and with overlapping operands.
//
// expect: elided
#include "mirror.h"

static uint64_t move(uint8_t *middle, uint64_t random) {
    uint8_t *to = middle - random % 64, *from = middle - (random >> 8) % 64;
    uint64_t count = (random >> 16) % 80;
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
    return (to - middle) * 256 + (from - middle) + count;
}

static uint64_t fill_and_scan(uint8_t *middle, uint64_t random) {
    uint8_t *at = middle - random % 64;
    uint64_t count = (random >> 8) % 8;
    __asm__ volatile("rep stosq" : "+D"(at), "+c"(count) : "a"(random) : "memory");
    at = middle - 64;
    count = 100;
    __asm__ volatile("repne scasb" : "+D"(at), "+c"(count) : "a"(random) : "cc", "memory");
    return (at - middle) * 256 + count;
}

static uint64_t copy_and_compare(uint8_t *middle, uint64_t random) {
    uint8_t *left = middle - 40, *right = middle + 100;
    uint64_t count = 5;
    __asm__ volatile("rep movsq" : "+D"(left), "+S"(right), "+c"(count) : : "memory");
    left = middle - 40;
    right = middle + 100;
    left[random % 48]++;
    count = 40;
    bool below;
    __asm__ volatile("repe cmpsb"
                     : "+D"(left), "+S"(right), "+c"(count), "=@ccb"(below)
                     :
                     : "memory");
    return 2 * count + below;
}

int main(void) {
    check_against_mirror(move);
    check_against_mirror(fill_and_scan);
    check_against_mirror(copy_and_compare);
    return pass();
}
