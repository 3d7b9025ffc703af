// A signal may arrive at any instruction. Its handler runs once, sees the sender's details, and
// sees the interrupted thread's stores in program order.
//
// expect: elided
#include "interrupt.h"

static long begun, ended, handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    CHECK(info->si_code == SI_TKILL && info->si_pid == getpid());
    CHECK(PEEK(begun) == PEEK(ended) || PEEK(begun) == PEEK(ended) + 1);
    POKE(handled, handled + 1);
    acknowledge();
}

static void section(long step) {
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    POKE(begun, begun + 1);
    post_entry(step);
    POKE(ended, ended + 1);
    pthread_mutex_unlock(lock);
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    interrupt_sections(section);
    CHECK(handled == SIGNALS);
    return pass();
}
