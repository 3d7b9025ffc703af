// An unaligned word and a byte in the next granule have that byte in common.
#include "races/turns.h"

union {
    _Alignas(8) char bytes[16];
    struct __attribute__((packed)) {
        char padding[5];
        int word;
    };
} both;

static void wide(void) {
    both.word = 1; // RACE
}

static void narrow(void) {
    both.bytes[8] = 1; // RACE
}

int main(void) {
    return in_turn(wide, narrow);
}
