// A vector store races in one lane.
#include "races/turns.h"

typedef double pair __attribute__((vector_size(16)));
pair position;

static void mover(void) {
    position = (pair){1, 2}; // RACE
}

static void reader(void) {
    USE(position[1]); // RACE
}

int main(void) {
    return in_turn(mover, reader);
}
