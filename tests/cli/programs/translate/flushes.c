// Threads run more code than a small cache holds, over and over, while one spins in a loop that never
// leaves the cache, one sleeps in a system call, and signals arrive.
#include "check.h"
#include <sys/time.h>

enum { FUNCTIONS = 3000, ROUNDS = 4 };

extern const char functions[], functions_end[];
__asm__(".pushsection .text\n"
        "leaf: incq (%rdi); ret\n"
        "functions: .rept 3000\n"
        "    call leaf; call leaf; ret\n"
        ".endr\n"
        "functions_end:\n"
        ".popsection");

static long finished, ticks;
static int ends[2];

static void tick(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&ticks, 1, __ATOMIC_RELAXED);
}

static void worker(long id) {
    long size = (functions_end - functions) / FUNCTIONS, count = 0;
    if (id == 0) {
        while (PEEK(finished) < 2) {}
        CHECK(write(ends[1], "", 1) == 1);
    } else if (id == 1) {
        CHECK(read(ends[0], &count, 1) == 1);
    } else {
        for (long i = 0; i < ROUNDS * FUNCTIONS; i++)
            ((void (*)(long *))(functions + (i + id * 1000) % FUNCTIONS * size))(&count);
        CHECK(count == 2 * ROUNDS * FUNCTIONS);
        __atomic_fetch_add(&finished, 1, __ATOMIC_RELEASE);
    }
}

int main(void) {
    CHECK(pipe(ends) == 0);
    handle_signal(SIGALRM, tick, SA_RESTART);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    run_threads(4, worker);
    return pass();
}
