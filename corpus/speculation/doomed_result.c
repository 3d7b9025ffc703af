// A read-only section never returns a mix of old and new state.
//
// expect: elided
#include "doomed.h"

static long identity(long difference) {
    return difference;
}

int main(void) {
    provoke_doomed_sections(identity);
    plain_sections();
    return pass();
}
