// A store has slipped out of its critical section.
#include "races/turns.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
long value;

static void late(void) {
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
    value = 1; // RACE
}

static void proper(void) {
    pthread_mutex_lock(&lock);
    value = 2; // RACE
    pthread_mutex_unlock(&lock);
}

int main(void) {
    return in_turn(late, proper);
}
