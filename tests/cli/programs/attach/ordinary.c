// Contends for a lock while attached. With an argument, it first becomes as hard to reach as it can:
// another user if it is root, and not dumpable.
#include "target.h"
#include <sys/prctl.h>

int main(int argc, char **argv) {
    enum { NOBODY = 65534 };
    if (argc > 1) {
        CHECK(geteuid() != 0 || setresuid(NOBODY, NOBODY, NOBODY) == 0);
        CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
    }
    // The C library sets an action of its own with the first thread.
    check_exclusion(ledger_section);
    await_attach();
    check_exclusion(ledger_section);
    await_detach();
    check_exclusion(ledger_section);
    return pass();
}
