// One thread reads what another has written.
#include "races/turns.h"

int value;

static void writer(void) {
    value = 1; // RACE
}

static void reader(void) {
    USE(value); // RACE
}

int main(void) {
    return in_turn(writer, reader);
}
