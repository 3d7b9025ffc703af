// One thread can never be the victim, and takes both locks again the moment that it has let them go,
// until the other has got through.
#include "clash.h"

static long rounds;

static void *bully(void *unused) {
    while (!PEEK(finished)) {
        pthread_mutex_lock(&second);
        force_fallback();
        POKE(rounds, rounds + 1);
        MEET(IS_AWAITED(second) && IS_HELD(first));
        pthread_mutex_lock(&first);
        pthread_mutex_unlock(&first);
        pthread_mutex_unlock(&second);
    }
    return NULL;
}

int main(void) {
    pthread_t thread = start_thread(bully, NULL);
    AWAIT(PEEK(rounds));
    pthread_mutex_lock(&first);
    // This gives the bully every chance.
    usleep(2000);
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
    finish();
    join_thread(thread);
    return pass();
}
