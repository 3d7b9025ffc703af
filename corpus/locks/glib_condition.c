// A GCond releases and retakes its GMutex inside GLib, and no wake-up is lost.
//
// pkg-config: glib-2.0
// expect: elided
#include "check.h"
#include <glib.h>

enum { TURNS = 300 };

static GMutex lock;
static GCond changed;
static long turn;

static void take_turns(long id) {
    gint64 deadline = g_get_monotonic_time() + G_TIME_SPAN_HOUR;
    for (long i = 0; i < TURNS; i++) {
        g_mutex_lock(&lock);
        while (turn % 2 != id) {
            if (id == 0)
                g_cond_wait(&changed, &lock);
            else
                CHECK(g_cond_wait_until(&changed, &lock, deadline));
        }
        post_entry(turn++);
        g_cond_signal(&changed);
        g_mutex_unlock(&lock);
    }
}

int main(void) {
    run_threads(2, take_turns);
    CHECK(entries_posted() == 2 * TURNS);
    plain_sections();
    return pass();
}
