// A handler runs a section of its own, under a lock that the interrupted code never takes.
//
// expect: elided
#include "interrupt.h"

static pthread_mutex_t handler_lock = PTHREAD_MUTEX_INITIALIZER;
static long handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    pthread_mutex_lock(&handler_lock);
    handled++;
    pthread_mutex_unlock(&handler_lock);
    acknowledge();
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    interrupt_sections(ledger_section);
    CHECK(handled == SIGNALS);
    return pass();
}
