// A section runs the new code after the program has patched its own text, as hooking libraries do.
//
// expect: elided
#include "stale.h"

long patched(void);
// A page to itself, so that no other code loses its execute permission.
__asm__(".pushsection .text.patched, \"ax\"\n"
        ".balign 4096\n"
        "patched: mov $0, %eax\n"
        "ret\n"
        ".balign 4096\n"
        ".popsection");

int main(void) {
    check_result_in_sections(patched, 0);
    for (int round = 1; round <= 10; round++) {
        CHECK(mprotect(patched, PAGE, PROT_READ | PROT_WRITE) == 0);
        emit_return(patched, round);
        CHECK(mprotect(patched, PAGE, PROT_READ | PROT_EXEC) == 0);
        check_result_in_sections(patched, round);
    }
    plain_sections();
    return pass();
}
