// Lazy initialisation looks before it locks.
#include "races/turns.h"

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
void *instance;

static void get(void) {
    if (instance) // RACE
        return;
    pthread_mutex_lock(&lock);
    if (!instance)
        instance = malloc(8); // RACE
    pthread_mutex_unlock(&lock);
}

int main(void) {
    return in_turn(get, get);
}
