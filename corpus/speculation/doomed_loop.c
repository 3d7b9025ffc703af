// A doomed section gets out of an endless loop that touches no memory.
//
// expect: elided
// Each doomed attempt spins for milliseconds.
#define PAIRS 16
#include "doomed.h"

static long spin_unless_zero(long difference) {
    __asm__ volatile("1: test %0, %0\n"
                     "   jnz 1b"
                     :
                     : "r"(difference)
                     : "cc");
    return 0;
}

int main(void) {
    provoke_doomed_sections(spin_unless_zero);
    plain_sections();
    return pass();
}
