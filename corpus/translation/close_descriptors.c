// Elision works after the program has closed every descriptor but its standard streams, and opens
// none behind its back.
//
// expect: elided
#include "check.h"
#include <fcntl.h>

int main(void) {
    closefrom(3);
    check_exclusion(ledger_section);
    for (int descriptor = 3; descriptor < 1024; descriptor++)
        CHECK(fcntl(descriptor, F_GETFD) == -1);
    CHECK(open("/dev/null", O_RDONLY) == 3);
    return pass();
}
