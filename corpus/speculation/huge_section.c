// A section that writes, or only reads, more than any log holds still runs once and atomically.
//
// expect: elided
// expect: aborts log_full step_budget
#include "check.h"

enum { WORDS = 1 << 20, ROUNDS = 2 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long words[WORDS];

static void worker(long id) {
    for (long round = 0; round < ROUNDS; round++) {
        pthread_mutex_lock(&lock);
        for (long i = 0; i < WORDS; i++)
            words[i]++;
        pthread_mutex_unlock(&lock);

        long differences = 0;
        pthread_mutex_lock(&lock);
        for (long i = 0; i < WORDS; i++)
            differences |= words[i] ^ words[0];
        pthread_mutex_unlock(&lock);
        CHECK(differences == 0);
    }
}

int main(void) {
    run_threads(2, worker);
    CHECK(words[0] == 2 * ROUNDS);
    plain_sections();
    return pass();
}
