// A program started under a 512 MB limit on address space can still use half of it.
#include "check.h"
#include <sys/resource.h>

enum { LIMIT = 512 << 20 };

int main(int argc, char **argv) {
    if (argc == 1) {
        CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){LIMIT, LIMIT}) == 0);
        execl(argv[0], argv[0], "limited", NULL);
        CHECK(!"execve failed");
    }
    map_pages(LIMIT / 2 / PAGE, PROT_READ | PROT_WRITE);
    check_exclusion(ledger_section);
    return pass();
}
