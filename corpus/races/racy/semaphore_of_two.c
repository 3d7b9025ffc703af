// A semaphore that admits two threads is used as a lock.
#include "races/turns.h"
#include <semaphore.h>

sem_t room;
long value;

static void enter(void) {
    sem_wait(&room);
    value++; // RACE
}

int main(void) {
    sem_init(&room, 0, 2);
    return in_turn(enter, enter);
}
