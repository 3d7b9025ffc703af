// The first of eight neighbouring bytes, each written by its own instruction, is still remembered.
#include "races/turns.h"

_Alignas(8) volatile char bytes[8];

static void writer(void) {
    bytes[0] = 1; // RACE
    bytes[1] = 1, bytes[2] = 1, bytes[3] = 1, bytes[4] = 1;
    bytes[5] = 1, bytes[6] = 1, bytes[7] = 1;
}

static void reader(void) {
    USE(bytes[0]); // RACE
}

int main(void) {
    return in_turn(writer, reader);
}
