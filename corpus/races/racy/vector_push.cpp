// Two threads append to one std::vector.
#include "races/turns.h"
#include <vector>

std::vector<int> numbers;

static void append() {
    numbers.push_back(1); // RACE
}

int main() {
    numbers.reserve(8);
    return in_turn(append, append);
}
