// A section begins on one stack and ends on another, and sections run wholly on a coroutine's
// stack.
//
// expect: elided
#include "check.h"
#include <ucontext.h>

enum { ROUNDS = 100 };

static ucontext_t main_context, coroutine_context;
static pthread_mutex_t *lock;

static void coroutine(void) {
    plain_sections();
    for (long step = 0;; step++) {
        CHECK(swapcontext(&coroutine_context, &main_context) == 0);
        post_entry(step);
        pthread_mutex_unlock(lock);
    }
}

int main(void) {
    CHECK(getcontext(&coroutine_context) == 0);
    coroutine_context.uc_stack =
        (stack_t){.ss_sp = map_pages(16, PROT_READ | PROT_WRITE), .ss_size = 16 * PAGE};
    makecontext(&coroutine_context, coroutine, 0);
    CHECK(swapcontext(&main_context, &coroutine_context) == 0);
    for (volatile long round = 0; round < ROUNDS; round++) {
        lock = fresh_mutex();
        pthread_mutex_lock(lock);
        CHECK(swapcontext(&main_context, &coroutine_context) == 0);
    }
    CHECK(entries_posted() == ROUNDS);
    return pass();
}
