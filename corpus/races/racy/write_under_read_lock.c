// Readers of one lock are not in order.
#include "races/turns.h"

pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
long hits;

static void look_up(void) {
    pthread_rwlock_rdlock(&lock);
    hits++; // RACE
    pthread_rwlock_unlock(&lock);
}

int main(void) {
    return in_turn(look_up, look_up);
}
