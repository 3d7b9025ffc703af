// Locks are elided in a library loaded by dlopen, also when the lock's own implementation arrives
// only with that library.
//
// expect: elided
// [pthread] plugin: mutex
// [libgomp] plugin: openmp -fopenmp
// [glib] plugin: glib
// [glib] pkg-config: glib-2.0
#include "check.h"
#include <dlfcn.h>

static void (*with_lock)(void (*work)(long), long step);

static void section(long step) {
    with_lock(post_entry, step);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    CHECK(!dlsym(RTLD_DEFAULT, "g_mutex_lock") && !dlsym(RTLD_DEFAULT, "GOMP_critical_start"));
    void *plugin = dlopen(argv[1], RTLD_LAZY);
    CHECK(plugin);
    with_lock = dlsym(plugin, "with_lock");
    check_exclusion(section);
    return pass();
}
