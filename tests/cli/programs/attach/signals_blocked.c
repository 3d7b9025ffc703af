// Every thread blocks every signal. Masks, actions, alternate stacks and a pending signal are
// afterwards as they were, and an action that was set while attached stays set.
#include "target.h"

static int detached, started;
static volatile int delivered;

static void on_signal(int number, siginfo_t *info, void *context) { delivered += number; }

static void *work(void *own_stack) {
    static char memory[64 * 1024];
    if (own_stack)
        CHECK(sigaltstack(&(stack_t){.ss_sp = memory, .ss_size = sizeof memory}, NULL) == 0);
    struct thread_state before;
    read_thread_state(&before);
    POKE(started, 1);
    for (long step = 0; !PEEK(detached); step++)
        ledger_section(step);
    check_thread_state(&before);
    return NULL;
}

int main(void) {
    sigset_t all;
    sigfillset(&all);
    CHECK(pthread_sigmask(SIG_SETMASK, &all, NULL) == 0);
    handle_signal(SIGUSR1, on_signal, SA_RESTART | SA_RESETHAND);
    handle_signal(SIGSEGV, on_signal, SA_ONSTACK);
    CHECK(signal(SIGFPE, SIG_IGN) != SIG_ERR && signal(SIGBUS, SIG_DFL) != SIG_ERR);
    CHECK(kill(getpid(), SIGUSR1) == 0);
    pthread_t threads[3];
    for (long i = 0; i < LENGTH(threads); i++) {
        POKE(started, 0);
        threads[i] = start_thread(work, (void *)(long)(i == 0));
        AWAIT(PEEK(started));
    }

    await_attach();
    plain_sections();
    handle_signal(SIGUSR2, on_signal, SA_RESTART | SA_RESETHAND);
    memcpy(pristine.actions[SIGUSR2 - 1], pristine.actions[SIGUSR1 - 1], sizeof *pristine.actions);
    usleep(20000);
    await_detach();

    POKE(detached, 1);
    for (long i = 0; i < LENGTH(threads); i++)
        join_thread(threads[i]);
    CHECK(delivered == 0 && entries_posted() > 0);
    CHECK(pthread_sigmask(SIG_UNBLOCK, &all, NULL) == 0);
    CHECK(delivered == SIGUSR1);
    return pass();
}
