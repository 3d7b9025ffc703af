// A GRecMutex, which allocates its implementation on first use, excludes until its last unlock.
//
// pkg-config: glib-2.0
// expect: elided
#include "check.h"
#include <glib.h>

static GRecMutex lock;

static void section(long step) {
    g_rec_mutex_lock(&lock);
    if (step % 2)
        g_rec_mutex_lock(&lock);
    else
        CHECK(g_rec_mutex_trylock(&lock));
    g_rec_mutex_unlock(&lock);
    post_entry(step);
    g_rec_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
