// Memory is mapped twice, as for a ring buffer that never has to wrap. A section that stores through
// one view finds the value through the other.
//
// expect: elided
// expect: aborts aliased_memory
#include "check.h"
#include <sys/shm.h>

static long *map_file(int file, void *place, long pages) {
    int flags = MAP_SHARED | (place ? MAP_FIXED : 0);
    long *view = mmap(place, pages * PAGE, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(view != MAP_FAILED);
    return view;
}

// Inlined, so that what one kind of view teaches the runtime about a section does not cover the next.
static inline __attribute__((always_inline)) void store_and_find(volatile long *to, volatile long *from, long value) {
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    *to = value;
    long found = *from;
    pthread_mutex_unlock(lock);
    CHECK(found == value);
}

static inline __attribute__((always_inline)) void check_views(long *first, long *second) {
    CHECK(first != MAP_FAILED && second != MAP_FAILED);
    for (long step = 1; step < 5; step++) {
        store_and_find(first + step, second + step, step);
        store_and_find(second + step, first + step, -step);
    }
}

static int new_file(void) {
    int file = memfd_create("views", 0);
    CHECK(file >= 0 && ftruncate(file, PAGE) == 0);
    return file;
}

int main(void) {
    int apart = new_file(), ring = new_file(), moved = new_file();
    check_views(map_file(apart, NULL, 1), map_file(apart, NULL, 1));

    char *room = (char *)map_file(ring, NULL, 2);
    check_views((long *)room, map_file(ring, room + PAGE, 1));

    void *place = map_pages(1, PROT_NONE);
    place = mremap(map_file(moved, NULL, 1), PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, place);
    check_views(place, map_file(moved, NULL, 1));

    long *anonymous = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    check_views(anonymous, mremap(anonymous, 0, PAGE, MREMAP_MAYMOVE));

    int segment = shmget(IPC_PRIVATE, PAGE, 0600);
    long *first = shmat(segment, NULL, 0), *second = shmat(segment, NULL, 0);
    CHECK(shmctl(segment, IPC_RMID, NULL) == 0);
    check_views(first, second);

    plain_sections();
    return pass();
}
