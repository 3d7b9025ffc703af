// Each thread holds a lock, but not the same one.
#include "races/turns.h"

pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
long balance;

static NOINLINE void deposit(pthread_mutex_t *lock) {
    pthread_mutex_lock(lock);
    balance += 10; // RACE
    pthread_mutex_unlock(lock);
}

static void under_left(void) {
    deposit(&left);
    escape(&left);
}

static void under_right(void) {
    deposit(&right);
    escape(&right);
}

int main(void) {
    return in_turn(under_left, under_right);
}
