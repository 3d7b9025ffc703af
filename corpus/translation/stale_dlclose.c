// After dlclose, a section runs the code of the library that is loaded in the old one's place.
//
// plugin: version -DVERSION=1
// plugin: version -DVERSION=2
// expect: elided
#include "stale.h"
#include <dlfcn.h>

int main(int argc, char **argv) {
    CHECK(argc == 3);
    for (long round = 0; round < 10; round++) {
        long version = 1 + round % 2;
        void *plugin = dlopen(argv[version], RTLD_NOW);
        CHECK(plugin);
        check_result_in_sections(dlsym(plugin, "version"), 101 * version);
        CHECK(dlclose(plugin) == 0);
    }
    return pass();
}
