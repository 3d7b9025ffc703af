// A doomed section's bad load does not kill a program that has no handler, or that ignores SIGSEGV.
//
// expect: elided
#include "doomed.h"

int main(void) {
    provoke_doomed_sections(load_through_bad_pointer);
    signal(SIGSEGV, SIG_IGN);
    provoke_doomed_sections(load_through_bad_pointer);
    plain_sections();
    return pass();
}
