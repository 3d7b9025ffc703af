// Runs 500 uncontended sections, each with an instruction that is easy to find in a dump.
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uint64_t word = 1;

int main(void) {
    for (long i = 0; i < SOLO_STEPS; i++) {
        pthread_mutex_lock(&lock);
        __asm__ volatile("bswap %0" : "+r"(word));
        pthread_mutex_unlock(&lock);
    }
    CHECK(word == 1);
    return pass();
}
