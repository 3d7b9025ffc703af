// One thread marks the mutex as awaited in each section, as a waiter does that is woken by every
// unlock and always finds the mutex taken again. No lock call ever finds it held.
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

int main(void) {
    for (long i = 0; i < 10000; i++) {
        pthread_mutex_lock(&lock);
        POKE(lock.__data.__lock, 2);
        dawdle(10000);
        pthread_mutex_unlock(&lock);
    }
    return pass();
}
