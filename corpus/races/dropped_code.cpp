// The linker drops a long function full of atomic stores. Its lines stay in the debug information,
// at addresses from zero up that other code has.
#include "races/turns.h"
#include <atomic>

#define TEN(part) part part part part part part part part part part

std::atomic<int> flag;
long counter;

void unused() {
    TEN(TEN(TEN(flag.store(1, std::memory_order_release); flag.store(2, std::memory_order_release);)))
}

static void bump() {
    counter++; // RACE
}

int main() {
    return in_turn(bump, bump);
}
