// Runs the caller's work under a GMutex.
#include <glib.h>

static GMutex lock;

void with_lock(void (*work)(long), long step) {
    g_mutex_lock(&lock);
    work(step);
    g_mutex_unlock(&lock);
}
