// A GRWLock's writers exclude each other and its readers.
//
// pkg-config: glib-2.0
// expect: elided
#include "check.h"
#include <glib.h>

static GRWLock lock;

static void section(long step) {
    if (step % 2)
        g_rw_lock_reader_lock(&lock);
    else
        AWAIT(g_rw_lock_reader_trylock(&lock));
    audit_entry(~step);
    g_rw_lock_reader_unlock(&lock);

    if (step % 2)
        g_rw_lock_writer_lock(&lock);
    else
        AWAIT(g_rw_lock_writer_trylock(&lock));
    post_entry(step);
    g_rw_lock_writer_unlock(&lock);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
