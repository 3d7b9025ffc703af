// exit inside a section runs the exit handlers once, and they see the section's stores.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long stores;

static void report(void) {
    CHECK(stores == 1);
    pass();
}

int main(void) {
    plain_sections();
    CHECK(atexit(report) == 0);
    pthread_mutex_lock(&lock);
    stores++;
    exit(0);
}
