// A library with locks of its own is loaded while attached. It is hooked, and unhooked again.
#include "target.h"
#include <dlfcn.h>

static void (*enter)(void **name), (*leave)(void **name);

static void section(long step) {
    static void *name;
    enter(&name);
    post_entry(step);
    leave(&name);
}

static void *load(void) {
    void *library = dlopen("libgomp.so.1", RTLD_NOW);
    CHECK(library);
    enter = dlsym(library, "GOMP_critical_name_start");
    leave = dlsym(library, "GOMP_critical_name_end");
    return library;
}

int main(void) {
    char original[16];
    void *library = load();
    memcpy(original, enter, sizeof original);
    check_exclusion(section);
    CHECK(dlclose(library) == 0 && !dlopen("libgomp.so.1", RTLD_NOW | RTLD_NOLOAD));
    await_attach();
    CHECK(dlclose(load()) == 0);
    library = load();
    CHECK(memcmp(original, enter, sizeof original) != 0);
    check_exclusion(section);
    tell("done\n");
    await_end_of_input();
    CHECK(memcmp(original, enter, sizeof original) == 0);
    check_exclusion(section);
    CHECK(dlclose(library) == 0);
    check_process();
    return pass();
}
