// A doomed section's free of a bad pointer and its absurd allocation never reach the allocator.
//
// expect: elided
#include "doomed.h"

static long misuse_allocator(long difference) {
    char *block = malloc(difference ? (size_t)1 << 46 : 32);
    escape(block);
    void *volatile freed = difference ? (char *)pairs + 8 : block;
    free(freed);
    return 0;
}

int main(void) {
    forbid_fault_signals();
    provoke_doomed_sections(misuse_allocator);
    plain_sections();
    return pass();
}
