// A doomed section's bad load does not kill a thread that blocks every signal, although the kernel
// treats a blocked fault as fatal.
//
// expect: elided
#include "doomed.h"

int main(void) {
    sigset_t all;
    sigfillset(&all);
    CHECK(pthread_sigmask(SIG_SETMASK, &all, NULL) == 0);
    provoke_doomed_sections(load_through_bad_pointer);
    plain_sections();
    return pass();
}
