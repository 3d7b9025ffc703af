// A parallel loop lacks its reduction clause.
#include "races/turns.h"

long sum;

int main(void) {
#pragma omp parallel for num_threads(2) schedule(static)
    for (long i = 0; i < 2; i++) {
        await_turn(i);
        sum += i + 1; // RACE
        give_turn(i + 1);
        await_turn(2);
    }
    return pass();
}
