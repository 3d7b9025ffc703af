// Four threads run as many very short sections each as the argument says: on a mutex, on many mutexes,
// and on a reader-writer lock that one call takes either way. The peak memory of the process and of its
// parent goes to standard error in KiB.
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, many[1000];
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static volatile long count, counts[LENGTH(many)], written;
static long steps;

static NOINLINE void one_lock(void) {
    pthread_mutex_lock(&lock);
    count = count + 1;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void many_locks(long which) {
    pthread_mutex_lock(&many[which]);
    counts[which] = counts[which] + 1;
    pthread_mutex_unlock(&many[which]);
}

static NOINLINE void either_way(int (*volatile take)(pthread_rwlock_t *), bool writes) {
    take(&table);
    // Only a writer has the lock to itself.
    CHECK((table.__data.__cur_writer != 0) == writes);
    if (writes)
        written = written + 1;
    pthread_rwlock_unlock(&table);
}

static void work(long id) {
    for (long step = 0; step < steps; step++) {
        one_lock();
        many_locks(scramble(step + id) % LENGTH(many));
        bool writes = step % 1000 == 0;
        either_way(writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock, writes);
    }
}

static long peak_of(pid_t process) {
    char line[256];
    long peak = 0;
    snprintf(line, sizeof line, "/proc/%d/status", process);
    FILE *status = fopen(line, "r");
    while (status && fgets(line, sizeof line, status))
        sscanf(line, "VmHWM: %ld", &peak);
    return peak;
}

int main(int argc, char **argv) {
    steps = argc > 1 ? atol(argv[1]) : 1000;
    run_threads(THREADS, work);
    CHECK(count == THREADS * steps && written == THREADS * steps / 1000);
    fprintf(stderr, "%ld %ld\n", peak_of(getpid()), peak_of(getppid()));
    return pass();
}
