// A doomed section survives overflowing its stack, where no signal frame fits.
//
// expect: elided
#include "doomed.h"

static NOINLINE long recurse_unless_zero(long difference) {
    volatile long frame[256];
    frame[0] = difference;
    return frame[0] ? recurse_unless_zero(difference) + frame[0] : 0;
}

int main(void) {
    pthread_attr_t small_stacks;
    pthread_attr_init(&small_stacks);
    pthread_attr_setstacksize(&small_stacks, 128 * 1024);
    CHECK(pthread_setattr_default_np(&small_stacks) == 0);
    forbid_fault_signals();
    provoke_doomed_sections(recurse_unless_zero);
    plain_sections();
    return pass();
}
