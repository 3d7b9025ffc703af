// A thread-local variable that other threads use under the lock is as shared as any other. Its
// owner names it through %fs, and they through a pointer, both elided and under the real lock.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static __thread volatile long debit, credit;
static volatile long *owners_debit, *owners_credit;

static void post_own(void) {
    pthread_mutex_lock(&lock);
    long before = debit++;
    dawdle(50);
    CHECK(credit++ == before);
    pthread_mutex_unlock(&lock);
}

static void post_owners(void) {
    for (long step = 0; step < STEPS; step++) {
        pthread_mutex_lock(&lock);
        if (step % 16 == 0)
            force_fallback();
        long before = (*owners_debit)++;
        dawdle(50);
        CHECK((*owners_credit)++ == before);
        pthread_mutex_unlock(&lock);
    }
}

static void worker(long id) {
    static long guest_is_done;
    if (id != 0) {
        AWAIT(PEEK(owners_credit));
        post_owners();
        POKE(guest_is_done, 1);
        return;
    }
    for (long step = 0; step < SOLO_STEPS; step++)
        post_own();
    owners_debit = &debit;
    POKE(owners_credit, &credit);
    for (long step = 0; step < STEPS; step++)
        post_own();
    AWAIT(PEEK(guest_is_done));
    CHECK(debit == SOLO_STEPS + 2 * STEPS && credit == debit);
}

int main(void) {
    run_threads(2, worker);
    return pass();
}
