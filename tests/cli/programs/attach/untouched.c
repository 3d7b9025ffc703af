// Waits, and checks that nothing about it has changed. With an argument it is not dumpable.
#include "target.h"
#include <sys/prctl.h>

int main(int argc, char **argv) {
    CHECK(argc == 1 || prctl(PR_SET_DUMPABLE, 0) == 0);
    remember_process();
    tell("ready\n");
    await_end_of_input();
    check_process();
    return pass();
}
