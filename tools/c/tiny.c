// The least that a threaded program does: two threads take one lock once each.
#include "workload.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count;

static void *worker(void *id) {
    (void)id;
    pthread_mutex_lock(&lock);
    count++;
    pthread_mutex_unlock(&lock);
    return (void *)1;
}

int main(int argc, char **argv) {
    long finished = run_workers(argc, argv, worker);
    REQUIRE(count == finished);
    puts("ok");
}
