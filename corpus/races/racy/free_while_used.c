// A block is freed by a thread that has not waited for its reader.
#include "races/turns.h"

long *block;

static void reader(void) {
    USE(block[3]); // RACE
}

static void disposer(void) {
    free(block); // RACE
    escape(&block);
}

int main(void) {
    block = calloc(8, sizeof *block);
    return in_turn(reader, disposer);
}
