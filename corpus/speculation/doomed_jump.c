// A doomed section survives a call to an unmapped address, to a non-canonical one and into data.
//
// expect: elided
#include "doomed.h"

static long zero(void) {
    return 0;
}

static long call_through_bad_pointer(long difference) {
    const uintptr_t bad[] = {16, 0x8000000000000000, (uintptr_t)pairs};
    long (*volatile target)(void) = difference ? (long (*)(void))bad[PEEK(current_pair) % 3] : zero;
    return target();
}

int main(void) {
    forbid_fault_signals();
    provoke_doomed_sections(call_through_bad_pointer);
    plain_sections();
    return pass();
}
