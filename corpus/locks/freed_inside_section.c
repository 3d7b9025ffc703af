// An object's mutex is unlocked, destroyed and freed while an outer section goes on.
//
// expect: elided
#include "check.h"

struct object {
    pthread_mutex_t lock;
    long step;
};

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;
static struct object *latest;

static void replace(long step) {
    pthread_mutex_lock(&outer);
    if (latest) {
        pthread_mutex_lock(&latest->lock);
        audit_entry(latest->step);
        pthread_mutex_unlock(&latest->lock);
        CHECK(pthread_mutex_destroy(&latest->lock) == 0);
        free(latest);
    }
    latest = malloc(sizeof *latest);
    memset(latest, 0xff, sizeof *latest);
    pthread_mutex_init(&latest->lock, NULL);
    pthread_mutex_lock(&latest->lock);
    latest->step = step;
    post_entry(step);
    pthread_mutex_unlock(&latest->lock);
    pthread_mutex_unlock(&outer);
}

int main(void) {
    check_exclusion(replace);
    plain_sections();
    return pass();
}
