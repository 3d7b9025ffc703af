// A branch that is taken once races, inside a hot function.
#include "races/turns.h"

long errors;

static NOINLINE void work(long step) {
    if (step == 25000)
        errors++; // RACE
}

static void worker(void) {
    heat(work);
}

int main(void) {
    return in_turn(worker, worker);
}
