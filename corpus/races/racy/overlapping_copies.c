// The C library's copying routines make both accesses.
#include "races/turns.h"

char buffer[512], source[512];
volatile size_t size = 200;

static void copier(void) {
    memcpy(buffer, source, size); // RACE
    escape(buffer);
}

static void clearer(void) {
    memset(buffer + 199, 0, size / 10); // RACE
    escape(buffer);
}

int main(void) {
    return in_turn(copier, clearer);
}
