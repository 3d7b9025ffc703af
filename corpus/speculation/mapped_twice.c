// A file is mapped twice, as for a ring buffer that never has to wrap. A section that stores through
// one view finds the value through the other.
//
// [ring] build: -DRING=true
// [apart] build: -DRING=false
// expect: elided
// expect: aborts aliased_memory
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long *first, *second;

static long *map_file(int file, void *place, long pages) {
    int flags = MAP_SHARED | (place ? MAP_FIXED : 0);
    long *view = mmap(place, pages * PAGE, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(view != MAP_FAILED);
    return view;
}

static void store_and_find(volatile long *to, volatile long *from, long value) {
    pthread_mutex_lock(&lock);
    *to = value;
    long found = *from;
    pthread_mutex_unlock(&lock);
    CHECK(found == value);
}

int main(void) {
    int file = memfd_create("views", 0);
    CHECK(file >= 0 && ftruncate(file, PAGE) == 0);
    first = map_file(file, NULL, RING ? 2 : 1);
    second = map_file(file, RING ? (char *)first + PAGE : NULL, 1);
    for (long step = 1; step < SOLO_STEPS; step++) {
        store_and_find(first + step, second + step, step);
        store_and_find(second + step, first + step, -step);
    }
    plain_sections();
    return pass();
}
