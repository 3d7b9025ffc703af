// Long sections share nothing with short ones but a count, which both add to and never read. With an
// argument they read it too. The long ones outlast time slices, so the two overlap on one core as well.
#include "check.h"

enum { LONG_SECTIONS = 50 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count, reads_count, done, sections[2];

static void add(long id) {
    while (id == 0 ? sections[id] < LONG_SECTIONS : !PEEK(done) || sections[id] < STEPS) {
        pthread_mutex_lock(&lock);
        __asm__ volatile("addq $3, %0; decq %0; cmp %%eax, %%eax" : "+m"(count) : : "cc");
        CHECK(!reads_count || PEEK(count) % 2 == 0);
        dawdle(id == 0 ? 1000000 : 100);
        pthread_mutex_unlock(&lock);
        sections[id]++;
    }
    POKE(done, 1);
}

int main(int argc, char **argv) {
    (void)argv;
    reads_count = argc > 1;
    run_threads(2, add);
    CHECK(count == 2 * (sections[0] + sections[1]));
    return pass();
}
