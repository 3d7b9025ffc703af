// A thread goes on although it did not get the lock.
#include "races/turns.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
long value;

static void holder(void) {
    pthread_mutex_lock(&lock);
    value = 1; // RACE
    pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock);
}

static void intruder(void) {
    CHECK(pthread_mutex_trylock(&lock) == EBUSY);
    value = 2; // RACE
}

int main(void) {
    return in_turn(holder, intruder);
}
