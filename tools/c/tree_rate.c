/* The tree workload as a service: it runs for a fixed time, and prints how many operations a second
   it did in the later part. It says "ready" on standard error once its threads are running. */
#define main fixed_work
#include "tree.c"
#undef main
#include <time.h>
#include <unistd.h>

enum { WARM_UP_MS = 1000, MEASURED_MS = 1500 };
static struct { long done; } __attribute__((aligned(128))) progress[MAX_THREADS];
static volatile int finished;

static void *serve(void *id) {
    uint64_t state = seed_for(id);
    long growth = 0;
    for (long done = 1; !finished; done++) {
        long key = next_random(&state) % KEYS, kind = next_random(&state) % 8;
        enter(kind < 2);
        if (kind == 0) growth += insert(&root, key);
        else if (kind == 1) growth -= erase(&root, key);
        else __asm__ volatile("" : : "r"(contains(key)));
        leave();
        __atomic_store_n(&progress[(long)id].done, done, __ATOMIC_RELAXED);
    }
    return (void *)growth;
}

static long done_after(long milliseconds, double *seconds) {
    struct timespec now;
    long done = 0;
    REQUIRE(usleep(milliseconds * 1000) == 0 && clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    for (long i = 0; i < MAX_THREADS; i++) done += __atomic_load_n(&progress[i].done, __ATOMIC_RELAXED);
    *seconds = now.tv_sec + now.tv_nsec / 1e9;
    return done;
}

static void *keep_time(void *rate) {
    double from, to;
    while (done_after(10, &from) == 0) {}
    fputs("ready\n", stderr);
    long first = done_after(WARM_UP_MS, &from), last = done_after(MEASURED_MS, &to);
    *(double *)rate = (last - first) / (to - from);
    finished = 1;
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t timer;
    double rate;
    for (long key = 0; key < KEYS; key += 2) insert(&root, key);
    REQUIRE(!pthread_create(&timer, NULL, keep_time, &rate));
    long growth = run_workers(argc, argv, serve);
    pthread_join(timer, NULL);
    REQUIRE(checked_size(root, 0, KEYS) == KEYS / 2 + growth);
    printf("%.0f\n", rate);
}
