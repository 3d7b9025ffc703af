// A file was mapped twice before the attach, so a section's store through one view shows in the other.
#include "target.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long *views[2];

static void section(long step) {
    pthread_mutex_lock(&lock);
    long before = views[0][0];
    views[0][0] = before + 1;
    long after = views[1][0];
    pthread_mutex_unlock(&lock);
    CHECK(after == before + 1);
}

int main(void) {
    int file = memfd_create("ring", 0);
    CHECK(file >= 0 && ftruncate(file, PAGE) == 0);
    for (long i = 0; i < LENGTH(views); i++)
        CHECK((views[i] = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0)) != MAP_FAILED);
    contend(section);
    await_attach();
    contend(section);
    await_detach();
    return pass();
}
