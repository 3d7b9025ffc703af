// A child and a grandchild that are forked while attached elide too, and are left as they were.
// A program that is spawned meanwhile runs natively.
#include "target.h"

int main(void) {
    check_exclusion(ledger_section);
    // This leaves a restorer in the actions that it saves and puts back.
    CHECK(system("exit 0") == 0);
    await_attach();
    plain_sections();
    CHECK(system("exit 3") == 3 << 8);
    int generation = 0;
    pid_t child = 0;
    while (generation < 2) {
        check_exclusion(ledger_section);
        if ((child = fork()) != 0)
            break;
        generation++;
    }
    if (generation == 2) {
        CHECK(is_attached());
        await_detach();
        _exit(0);
    }
    await_end_of_input();
    check_process();
    check_exclusion(ledger_section);
    CHECK(wait_status(child) == 0);
    return generation == 0 ? pass() : 0;
}
