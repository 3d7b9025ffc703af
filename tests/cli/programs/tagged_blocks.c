// Two threads count into random cells of tables, so that no instruction stays on one page. The
// first argument says where the tables come from. By the second, a section uses "one" table of the
// thread's own, a "pair" in turn, "one-then-pair", or one that is "shared".
#include "dense.h"

enum { TABLE_BYTES = 6 * PAGE, SLOTS = TABLE_BYTES / sizeof(uint32_t), COUNTS = 10000 };

static const char *source, *pattern;
static uint32_t *common;

static NOINLINE uint32_t *new_table(void) {
    void *table = NULL;
    if (!strcmp(source, "malloc"))
        table = malloc(TABLE_BYTES);
    if (!strcmp(source, "calloc"))
        table = calloc(SLOTS, sizeof(uint32_t));
    if (!strcmp(source, "realloc"))
        table = realloc(strdup(source), TABLE_BYTES);
    if (!strcmp(source, "aligned_alloc"))
        table = aligned_alloc(64, TABLE_BYTES);
    if (!strcmp(source, "posix_memalign"))
        CHECK(posix_memalign(&table, 64, TABLE_BYTES) == 0);
    if (!strcmp(source, "mmap"))
        table = mmap(NULL, TABLE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!strcmp(source, "section")) {
        pthread_mutex_lock(&lock);
        table = malloc(TABLE_BYTES);
        escape(table);
        pthread_mutex_unlock(&lock);
    }
    CHECK(table && table != MAP_FAILED);
    // Hides the block's origin, or the compiler would make a calloc of this.
    __asm__("" : "+r"(table));
    return memset(table, 0, TABLE_BYTES);
}

// Each count is on another page than the last.
static NOINLINE void count(uint32_t *first, uint32_t *second) {
    pthread_mutex_lock(&lock);
    for (uint32_t i = 0; i < COUNTS; i++)
        ((volatile uint32_t *)(i % 2 ? first : second))[i * 1777 % SLOTS] += 1;
    pthread_mutex_unlock(&lock);
}

static long total(const uint32_t *table) {
    long sum = 0;
    for (long i = 0; i < SLOTS; i++)
        sum += table[i];
    return sum;
}

static void work(long id) {
    (void)id;
    uint32_t *own = new_table(), *first = new_table(), *second = new_table();
    for (long step = 0; step < SECTIONS; step++) {
        if (common)
            count(common, common);
        else if (!strcmp(pattern, "one") || (!strcmp(pattern, "one-then-pair") && step < 10))
            count(own, own);
        else
            count(first, second);
    }
    CHECK(common || total(own) + total(first) + total(second) == SECTIONS * COUNTS);
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    source = argv[1], pattern = argv[2];
    if (!strcmp(pattern, "shared")) {
        common = new_table();
        work(0);
    }
    run_threads(2, work);
    CHECK(!common || total(common) == 3 * SECTIONS * COUNTS);
    return pass();
}
