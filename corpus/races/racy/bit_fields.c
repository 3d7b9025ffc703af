// Neighbouring bit fields share their byte.
#include "races/turns.h"

struct {
    unsigned is_open : 1, is_dirty : 1;
} flags;

static void opener(void) {
    flags.is_open = 1; // RACE
}

static void spoiler(void) {
    flags.is_dirty = 1; // RACE
}

int main(void) {
    return in_turn(opener, spoiler);
}
