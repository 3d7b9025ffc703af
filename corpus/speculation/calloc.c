// calloc in a section returns zeros, even in a block that this section or an earlier one dirtied.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void section(long step) {
    long words = 1 + step % 24;
    pthread_mutex_lock(&lock);
    for (int attempt = 0; attempt < 2; attempt++) {
        volatile long *block = calloc(words, sizeof *block);
        for (long i = 0; i < words; i++) {
            CHECK(block[i] == 0);
            block[i] = -1;
        }
        free((void *)block);
    }
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
