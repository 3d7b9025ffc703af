// Three kinds of section on global and heap data, beside data that needs no lock. The one that
// UNLOCKED names goes without its lock.
#include "check.h"

enum { NONE, DEPOSIT, TRANSFER, AUDIT, ACCOUNTS = 8 };
#ifndef UNLOCKED
#define UNLOCKED NONE
#endif
#define LOCK(kind, lock) (kind == UNLOCKED ? 0 : pthread_mutex_lock(&lock))
#define UNLOCK(kind, lock) (kind == UNLOCKED ? 0 : pthread_mutex_unlock(&lock))

static pthread_mutex_t books = PTHREAD_MUTEX_INITIALIZER, diary = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static long *balances, rates[64], halves[2][64];
// Globals that lie side by side count as one object, so `audits` keeps its distance from `halves`.
static struct {
    char before[64];
    long count, latest;
    char after[64];
} audits;

static NOINLINE void deposit(long account) {
    LOCK(DEPOSIT, books);
    balances[account] += rates[account];
    UNLOCK(DEPOSIT, books);
}

static NOINLINE void transfer(long from, long to) {
    LOCK(TRANSFER, books);
    balances[from]--;
    escape(balances);
    balances[to]++;
    UNLOCK(TRANSFER, books);
}

static NOINLINE void audit(long step) {
    LOCK(AUDIT, diary);
    audits.count++;
    audits.latest = step;
    UNLOCK(AUDIT, diary);
}

static void *worker(void *argument) {
    long id = (long)argument;
    for (long step = 0; step < STEPS; step++) {
        long *own = calloc(4, sizeof *own);
        own[step % 4] = rates[step % 64];
        deposit(step % ACCOUNTS);
        transfer(scramble(step) % ACCOUNTS, step % ACCOUNTS);
        audit(step);
        escape(own);
        free(own);
        // Between barriers each half has one thread to itself.
        halves[(id + step / 100) % 2][step % 64]++;
        if (step % 100 == 99)
            pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(void) {
    balances = calloc(ACCOUNTS, sizeof *balances);
    for (long i = 0; i < LENGTH(rates); i++)
        rates[i] = i;
    pthread_barrier_init(&barrier, NULL, 2);
    pthread_t threads[] = {start_thread(worker, (void *)0), start_thread(worker, (void *)1)};
    join_thread(threads[0]);
    join_thread(threads[1]);
    CHECK(UNLOCKED == AUDIT || audits.count == 2 * STEPS);
    balances[0] = balances[1] = 0;
    return pass();
}
