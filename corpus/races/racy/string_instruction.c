// A repeated store races in its last element.
#include "races/turns.h"

char buffer[1000];

static void filler(void) {
    char *to = buffer;
    long count = sizeof buffer;
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(1) : "memory"); // RACE
}

static void reader(void) {
    USE(buffer[sizeof buffer - 1]); // RACE
}

int main(void) {
    return in_turn(filler, reader);
}
