// An aligned AVX-512 store races in the one lane that its mask selects.
#include "races/turns.h"

_Alignas(64) long lanes[8];

static void writer(void) {
    __asm__("kmovw %1, %%k1; vmovdqa64 %%zmm0, %0%{%%k1%}" : "+m"(lanes) : "r"(4)); // RACE
}

static void reader(void) {
    USE(lanes[1]);
    USE(lanes[2]); // RACE
}

int main(void) {
    return in_turn(writer, reader);
}
