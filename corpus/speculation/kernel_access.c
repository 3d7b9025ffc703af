// The kernel reads and writes a page that sections are using, sees what a section has stored before
// its system call, and never fails with EFAULT.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static struct {
    long count, outgoing, incoming, unlocked;
} *page;

static void through_pipe(const int ends[2], const long *from, long *to) {
    CHECK(write(ends[1], from, sizeof *from) == sizeof *from);
    CHECK(read(ends[0], to, sizeof *to) == sizeof *to);
}

static void count(void) {
    for (long i = 0; i < 4 * STEPS; i++) {
        pthread_mutex_lock(&lock);
        page->count++;
        dawdle(100);
        pthread_mutex_unlock(&lock);
    }
}

static void use_kernel(void) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    for (long i = 1; i <= SOLO_STEPS; i++) {
        through_pipe(ends, &i, &page->unlocked);
        pthread_mutex_lock(&lock);
        page->outgoing = page->unlocked;
        through_pipe(ends, &page->outgoing, &page->incoming);
        CHECK(page->incoming == i);
        pthread_mutex_unlock(&lock);
    }
}

static void worker(long id) {
    (id == 0 ? count : use_kernel)();
}

int main(void) {
    page = map_pages(1, PROT_READ | PROT_WRITE);
    run_threads(2, worker);
    CHECK(page->count == 4 * STEPS);
    plain_sections();
    return pass();
}
