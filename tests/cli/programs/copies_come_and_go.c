// Many short sections at one call, after a long one that is as dense as "dense" or "sparse" says.
// Another thread keeps writing beside what they read, which only a copy of the page would notice.
#include "check.h"

enum { WORDS = PAGE / sizeof(long), PAGES = 64, SHORT_SECTIONS = 20000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long *table;
static bool is_dense, is_over;

static NOINLINE void sum(long loads, long pages) {
    long total = 0;
    pthread_mutex_lock(&lock);
    for (long i = 0; i < loads; i++)
        total += table[i / 16 % pages * WORDS + i % 16];
    pthread_mutex_unlock(&lock);
    CHECK(total == 0);
}

static void work(long id) {
    for (long step = 0; id == 1 && !PEEK(is_over); step++)
        table[step % PAGES * WORDS + WORDS - 1]++;
    if (id == 0) {
        sum(2000, is_dense ? 1 : PAGES);
        for (long step = 0; step < SHORT_SECTIONS; step++)
            sum(16 * 24, 24);
        POKE(is_over, true);
    }
}

int main(int argc, char **argv) {
    is_dense = argc > 1 && strcmp(argv[1], "dense") == 0;
    table = map_pages(PAGES, PROT_READ | PROT_WRITE);
    run_threads(2, work);
    return pass();
}
