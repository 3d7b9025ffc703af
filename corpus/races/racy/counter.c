// Two threads add to a counter without a lock.
#include "races/turns.h"

long counter;

static void bump(void) {
    counter++; // RACE
}

int main(void) {
    return in_turn(bump, bump);
}
