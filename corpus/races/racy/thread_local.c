// One thread writes another's thread-local variable.
#include "races/turns.h"

__thread long own;
long *owners;

static void *intruder(void *unused) {
    *owners = 1; // RACE
    give_turn(1);
    return unused;
}

int main(void) {
    owners = &own;
    pthread_t thread = start_thread(intruder, NULL);
    await_turn(1);
    USE(own); // RACE
    join_thread(thread);
    return pass();
}
