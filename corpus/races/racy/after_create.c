// A thread's argument is filled in after the thread has been created.
#include "races/turns.h"

static void *child(void *argument) {
    await_turn(1);
    USE(*(long *)argument); // RACE
    return NULL;
}

int main(void) {
    long *argument = calloc(1, sizeof *argument);
    pthread_t thread = start_thread(child, argument);
    *argument = 1; // RACE
    give_turn(1);
    join_thread(thread);
    return pass();
}
