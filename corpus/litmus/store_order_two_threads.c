// Figure 3.3 for two cores, with memory as the observer: two sections that read nothing store to
// the same words in opposite orders, and one of them wins every word.
//
// expect: elided
#include "litmus.h"

static long words[128];

static void upwards(void) {
    pthread_mutex_lock(lock);
    for (long i = 0; i < LENGTH(words); i++)
        POKE(words[i], 1);
    pthread_mutex_unlock(lock);
}

static void downwards(void) {
    pthread_mutex_lock(lock);
    for (long i = LENGTH(words) - 1; i >= 0; i--)
        POKE(words[i], 2);
    pthread_mutex_unlock(lock);
}

static void judge(void) {
    for (long i = 0; i < LENGTH(words); i++)
        CHECK(words[i] == words[0]);
}

int main(void) {
    return run_litmus((struct litmus){4000, {upwards, downwards}, judge});
}
