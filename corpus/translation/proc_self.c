// /proc/self and the auxiliary vector describe the program, and it has no thread it did not start.
//
// expect: elided
#include "check.h"
#include <limits.h>
#include <sys/auxv.h>

static long status_field(const char *format) {
    long value = -1;
    char line[256];
    FILE *status = fopen("/proc/self/status", "r");
    CHECK(status);
    while (fgets(line, sizeof line, status))
        sscanf(line, format, &value);
    fclose(status);
    return value;
}

int main(int argc, char **argv) {
    plain_sections();
    char executable[PATH_MAX], invoked[PATH_MAX];
    CHECK(realpath("/proc/self/exe", executable) && realpath(argv[0], invoked));
    CHECK(strcmp(executable, invoked) == 0);
    CHECK(strcmp((const char *)getauxval(AT_EXECFN), argv[0]) == 0);
    CHECK(status_field("Threads: %ld") == 1);
    return pass();
}
