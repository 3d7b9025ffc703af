// A thread unmaps a page as soon as it has unlinked it, while other sections may still be reading
// it or writing back to it.
//
// expect: elided
#include "check.h"

enum { ROUNDS = 600 };

static struct slot {
    pthread_mutex_t lock;
    long *page;
} slots[ROUNDS / 10];

static long current, finished;

static void owner(void) {
    for (long round = 0; round < ROUNDS; round++) {
        struct slot *slot = &slots[round / 10];
        long *page = map_pages(1, PROT_READ | PROT_WRITE);
        page[0] = 1;
        POKE(current, round / 10);
        pthread_mutex_lock(&slot->lock);
        slot->page = page;
        pthread_mutex_unlock(&slot->lock);
        dawdle(scramble(round) % 4000);
        pthread_mutex_lock(&slot->lock);
        slot->page = NULL;
        pthread_mutex_unlock(&slot->lock);
        CHECK(munmap(page, PAGE) == 0);
    }
    POKE(finished, 1);
}

static void visitor(void) {
    while (!PEEK(finished)) {
        struct slot *slot = &slots[PEEK(current)];
        pthread_mutex_lock(&slot->lock);
        long *page = slot->page;
        if (page) {
            dawdle(2000);
            for (long i = 1; i < 64; i++)
                page[i] += page[0];
        }
        pthread_mutex_unlock(&slot->lock);
        dawdle(200);
    }
}

static void worker(long id) {
    (id == 0 ? owner : visitor)();
}

int main(void) {
    run_threads(2, worker);
    plain_sections();
    return pass();
}
