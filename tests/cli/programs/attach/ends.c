// Ends while attached: it exits, or with arguments executes them.
#include "target.h"

int main(int argc, char **argv) {
    await_attach();
    plain_sections();
    if (argc > 1)
        CHECK(execv(argv[1], argv + 1) == 0);
    return pass();
}
