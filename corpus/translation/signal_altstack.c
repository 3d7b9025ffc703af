// A handler runs on the alternate stack if it asked to, and on the thread's own stack if not.
//
// expect: elided
#include "interrupt.h"

static char alternate[64 * 1024];

static bool on_alternate_stack(void) {
    return (uintptr_t)__builtin_frame_address(0) - (uintptr_t)alternate < sizeof alternate;
}

static void wants_alternate(int number, siginfo_t *info, void *context) {
    stack_t current;
    CHECK(on_alternate_stack());
    CHECK(sigaltstack(NULL, &current) == 0 && current.ss_flags == SS_ONSTACK);
    acknowledge();
}

static void wants_own(int number, siginfo_t *info, void *context) {
    CHECK(!on_alternate_stack());
}

int main(void) {
    CHECK(sigaltstack(&(stack_t){.ss_sp = alternate, .ss_size = sizeof alternate}, NULL) == 0);
    handle_signal(SIGUSR1, wants_alternate, SA_ONSTACK);
    interrupt_sections(ledger_section);

    handle_signal(SIGSEGV, wants_own, 0);
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    raise(SIGSEGV);
    pthread_mutex_unlock(lock);
    return pass();
}
