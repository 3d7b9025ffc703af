// Long sections that share nothing but a count, which they add to and never read. With an argument
// they read it too.
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count, reads_count;

static void add(long id) {
    (void)id;
    for (long step = 0; step < STEPS; step++) {
        pthread_mutex_lock(&lock);
        __asm__ volatile("addq $3, %0; decq %0; cmp %%eax, %%eax" : "+m"(count) : : "cc");
        CHECK(!reads_count || PEEK(count) % 2 == 0);
        dawdle(20000);
        pthread_mutex_unlock(&lock);
    }
}

int main(int argc, char **argv) {
    (void)argv;
    reads_count = argc > 1;
    run_threads(2, add);
    CHECK(count == 2 * 2 * STEPS);
    return pass();
}
