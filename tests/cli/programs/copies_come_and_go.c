// Many short sections at one call, after a long one that is as dense as "dense" or "sparse" says.
// The second section and the last each call a function of their own, whose translation shows
// whether they ran on page copies.
#include "check.h"

enum { WORDS = PAGE / sizeof(long), PAGES = 64, SHORT_SECTIONS = 100 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long *table;

static long in_most(void) { return 1; }
static long in_second(void) { return 2; }
static long in_last(void) { return 3; }
static long (*volatile ending)(void) = in_most;

static NOINLINE void sum(long loads, long pages) {
    long total = 0;
    pthread_mutex_lock(&lock);
    for (long i = 0; i < loads; i++)
        total += table[i / 64 % pages * WORDS + i % 64];
    // The first call sets the translator's prediction, so the second starts a trace.
    long (*next)(void) = in_most;
    for (volatile int call = 0; call < 2; call++, next = ending) {
        escape(&next);
        total += next();
    }
    pthread_mutex_unlock(&lock);
    CHECK(total == 1 + ending());
}

int main(int argc, char **argv) {
    table = map_pages(PAGES, PROT_READ | PROT_WRITE);
    // The first section binds its unlock, and so takes the real lock.
    sum(1, 1);
    sum(2000, argc > 1 && strcmp(argv[1], "dense") == 0 ? 1 : PAGES);
    for (long step = 0; step <= SHORT_SECTIONS; step++) {
        ending = step == 0 ? in_second : step == SHORT_SECTIONS ? in_last : in_most;
        sum(64 * 8, 8);
    }
    return pass();
}
