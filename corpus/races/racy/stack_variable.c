// A thread is handed the address of a loop's variable.
#include "races/turns.h"

static void *child(void *argument) {
    USE(*(int *)argument); // RACE
    give_turn(1);
    return NULL;
}

int main(void) {
    int index = 0;
    pthread_t thread = start_thread(child, &index);
    await_turn(1);
    index++; // RACE
    join_thread(thread);
    return pass();
}
