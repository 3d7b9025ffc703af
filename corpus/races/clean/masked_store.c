// A store that names no address writes only the bytes that its mask selects, in a loop that does
// nothing else.
#include "races/turns.h"
#include <emmintrin.h>

char bytes[16];

static void low(void) {
    for (long i = 0; i < 3000000; i++)
        __asm__ volatile("maskmovdqu %0, %0" : : "x"(_mm_cvtsi32_si128(-1)), "D"(bytes) : "memory");
}

static void high(void) {
    bytes[15] = 1;
}

int main(void) {
    return in_turn(low, high);
}
