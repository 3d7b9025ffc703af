// A hot loop races once, at its very end, where sampling does not look.
#include "races/turns.h"

enum { HALF = 100000 };
volatile int cells[2 * HALF];

static NOINLINE void fill(long from, long step) {
    for (long i = 0; i <= HALF; i++)
        cells[from + i * step] = 1; // RACE
}

static void upwards(void) {
    fill(0, 1);
}

static void downwards(void) {
    fill(2 * HALF - 1, -1);
}

int main(void) {
    return in_turn(upwards, downwards);
}
