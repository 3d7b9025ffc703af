// The program's handler never sees a doomed section's bad load.
//
// expect: elided
#include "doomed.h"

int main(void) {
    forbid_fault_signals();
    provoke_doomed_sections(load_through_bad_pointer);
    plain_sections();
    return pass();
}
