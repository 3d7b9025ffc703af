// The thread that drops the last reference unmaps the mutex at once, perhaps before the other
// thread's unlock has returned.
//
// expect: elided
#include "check.h"

enum { OBJECTS = 200 };

struct object {
    pthread_mutex_t lock;
    long references;
};
static struct object *objects[OBJECTS];
static long arrivals;

static void release_all(long id) {
    for (long i = 0; i < OBJECTS; i++) {
        struct object *object = objects[i];
        __atomic_fetch_add(&arrivals, 1, __ATOMIC_SEQ_CST);
        AWAIT(PEEK(arrivals) >= 2 * (i + 1));
        pthread_mutex_lock(&object->lock);
        long left = --object->references;
        dawdle(300);
        pthread_mutex_unlock(&object->lock);
        if (left == 0) {
            CHECK(pthread_mutex_destroy(&object->lock) == 0);
            CHECK(munmap(object, PAGE) == 0);
            objects[i] = NULL;
        }
    }
}

int main(void) {
    for (long i = 0; i < OBJECTS; i++) {
        objects[i] = map_pages(1, PROT_READ | PROT_WRITE);
        pthread_mutex_init(&objects[i]->lock, NULL);
        objects[i]->references = 2;
    }
    run_threads(2, release_all);
    for (long i = 0; i < OBJECTS; i++)
        CHECK(objects[i] == NULL);
    return pass();
}
