// A signal handler will return into a gate, so the runtime cannot go. It is attached to again, lets
// the handler return, and is then left as it was.
#include "stepping.h"
#include <dlfcn.h>

static bool is_in_gate(uintptr_t instruction) {
    Dl_info module;
    return !dladdr((void *)instruction, &module);
}

int main(void) {
    handle_signal(SIGTRAP, on_step, 0);
    check_exclusion(ledger_section);
    await_attach();
    pthread_t stepper = park_thread(is_in_gate);
    plain_sections();
    tell("parked\n");
    while (is_attached())
        nap();
    check_exclusion(ledger_section);
    while (!is_attached())
        nap();
    POKE(may_go_on, 1);
    join_thread(stepper);
    check_exclusion(ledger_section);
    await_detach();
    return pass();
}
