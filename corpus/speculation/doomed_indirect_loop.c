// A doomed section gets out of an endless loop whose only branch is indirect.
//
// expect: elided
#include "doomed.h"

static long spin_unless_zero(long difference) {
    if (difference)
        __asm__ volatile("   lea 1f(%%rip), %%rax\n"
                         "1: jmp *%%rax"
                         :
                         :
                         : "rax");
    return 0;
}

int main(void) {
    provoke_doomed_sections(spin_unless_zero);
    plain_sections();
    return pass();
}
