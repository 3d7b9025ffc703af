// Handlers are running at the detach, one on the thread's own stack and one on an alternate stack.
// Returning from them must not bring back the runtime's alternate stack.
#include "target.h"

static int entered, detached;

static void on_signal(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&entered, 1, __ATOMIC_SEQ_CST);
    while (!PEEK(detached))
        nap();
}

static void *work(void *own_stack) {
    static char memory[64 * 1024];
    if (own_stack)
        CHECK(sigaltstack(&(stack_t){.ss_sp = memory, .ss_size = sizeof memory}, NULL) == 0);
    struct thread_state before;
    read_thread_state(&before);
    before.gs = 0;
    ledger_section(0);
    raise(SIGUSR1);
    check_thread_state(&before);
    return NULL;
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, SA_ONSTACK);
    check_exclusion(ledger_section);
    await_attach();
    plain_sections();
    pthread_t plain = start_thread(work, NULL), alternate = start_thread(work, &plain);
    AWAIT(PEEK(entered) == 2);
    await_detach();
    POKE(detached, 1);
    join_thread(plain);
    join_thread(alternate);
    return pass();
}
