// A handler that interrupts a section finds the program's own code address in its context.
//
// expect: elided
#include "interrupt.h"

extern char __executable_start[], etext[];
static long inside;

static void on_signal(int number, siginfo_t *info, void *context) {
    char *address = (char *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    if (PEEK(inside))
        CHECK(address >= __executable_start && address < etext);
    acknowledge();
}

static void section(long step) {
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    POKE(inside, 1);
    post_entry(step);
    POKE(inside, 0);
    pthread_mutex_unlock(lock);
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    interrupt_sections(section);
    return pass();
}
