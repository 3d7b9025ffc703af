// A GMutex, which is built on futexes and not on pthread mutexes, excludes.
//
// pkg-config: glib-2.0
// expect: elided
#include "check.h"
#include <glib.h>

static GMutex lock;

static void section(long step) {
    if (step % 2)
        g_mutex_lock(&lock);
    else
        AWAIT(g_mutex_trylock(&lock));
    post_entry(step);
    g_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    g_mutex_lock(&lock);
    CHECK(!g_mutex_trylock(&lock));
    g_mutex_unlock(&lock);
    return pass();
}
