// The program's handler never sees a doomed section's undefined instruction or breakpoint.
//
// expect: elided
#include "doomed.h"

static long undefined_instruction(long difference) {
    if (difference)
        __builtin_trap();
    return 0;
}

static long breakpoint(long difference) {
    if (difference)
        __asm__ volatile("int3");
    return 0;
}

int main(void) {
    forbid_fault_signals();
    provoke_doomed_sections(undefined_instruction);
    provoke_doomed_sections(breakpoint);
    plain_sections();
    return pass();
}
