// The program's handler never sees a doomed section's division by zero.
//
// expect: elided
#include "doomed.h"

static long divide(long difference) {
    volatile long divisor = difference == 0;
    return 7 / divisor - 7;
}

int main(void) {
    forbid_fault_signals();
    provoke_doomed_sections(divide);
    plain_sections();
    return pass();
}
