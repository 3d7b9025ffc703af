// Makes two threads contend for a mutex however they are scheduled.
#pragma once
#include "check.h"

static long a_rival_has_left;

// Called in each section. Now and then it keeps the lock until the other thread has waited a while.
static inline void provoke(pthread_mutex_t *lock, long step) {
    if (step % 500 == 250) {
        while (PEEK(lock->__data.__lock) != 2 && !PEEK(a_rival_has_left))
            dawdle(1000);
        dawdle(1000000);
    }
}

static inline void leave_rival(void) {
    POKE(a_rival_has_left, 1);
}
