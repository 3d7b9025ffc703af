// A doomed section that overruns a local array leaves its callers' frames unharmed.
//
// expect: elided
#include "doomed.h"

static long clear_local_array(long difference) {
    long array[4];
    volatile long *volatile start = array;
    volatile long *cursor = start;
    for (long count = difference ? 64 : LENGTH(array); count > 0; count--)
        *cursor++ = 0;
    return 0;
}

int main(void) {
    forbid_fault_signals();
    provoke_doomed_sections(clear_local_array);
    plain_sections();
    return pass();
}
