// A write races with an earlier read, though an ordered read has come in between.
#include "races/turns.h"

int value;

static void *reader(void *unused) {
    USE(value); // RACE
    give_turn(1);
    await_turn(2);
    return unused;
}

int main(void) {
    pthread_t thread = start_thread(reader, NULL);
    await_turn(1);
    USE(value);
    force_fallback();
    value = 1; // RACE
    give_turn(2);
    join_thread(thread);
    return pass();
}
