// One thread keeps writing a variable without the lock while another reads it in sections.
#include "check.h"

static long racing_counter, finished;

static NOINLINE long sample_under_lock(pthread_mutex_t *lock) {
    pthread_mutex_lock(lock);
    long sample = PEEK(racing_counter);
    dawdle(300);
    pthread_mutex_unlock(lock);
    return sample;
}

static void *write_unlocked(void *unused) {
    while (!PEEK(finished)) {
        POKE(racing_counter, racing_counter + 1);
        dawdle(100);
    }
    return NULL;
}

int main(void) {
    pthread_t writer = start_thread(write_unlocked, NULL);
    // Counting changes makes sure that the threads overlap. The cap is for a single core.
    long changes = 0, previous = 0;
    for (long i = 0; i < 1000000 && changes < 5000; i++) {
        long sample = sample_under_lock(fresh_mutex());
        CHECK(sample >= previous);
        changes += sample != previous;
        previous = sample;
    }
    POKE(finished, 1);
    join_thread(writer);
    return pass();
}
