// A section unlocks an object, still holding another lock, and says that it has done with it.
// Another thread may then use the object's memory for something else at once.
//
// [first] build: -DOBJECT_FIRST=true
// [second] build: -DOBJECT_FIRST=false
// expect: elided
#include "check.h"

enum { OBJECTS = 200, PATTERN = 0x55 };

static pthread_mutex_t objects[OBJECTS], list_lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long list[1000];
static long retired, reused;

static void retire_all(void) {
    for (long i = 0; i < OBJECTS; i++) {
        pthread_mutex_lock(OBJECT_FIRST ? &objects[i] : &list_lock);
        pthread_mutex_lock(OBJECT_FIRST ? &list_lock : &objects[i]);
        pthread_mutex_unlock(&objects[i]);
        POKE(retired, i + 1);
        for (long entry = 0; entry < LENGTH(list); entry++)
            list[entry] = i;
        pthread_mutex_unlock(&list_lock);
        AWAIT(PEEK(reused) > i);
    }
}

static void reuse_all(void) {
    for (long i = 0; i < OBJECTS; i++) {
        AWAIT(PEEK(retired) > i);
        memset(&objects[i], PATTERN, sizeof objects[i]);
        POKE(reused, i + 1);
    }
}

static void retire_or_reuse(long id) {
    (id == 0 ? retire_all : reuse_all)();
}

int main(void) {
    run_threads(2, retire_or_reuse);
    for (size_t i = 0; i < sizeof objects; i++)
        CHECK(((unsigned char *)objects)[i] == PATTERN);
    return pass();
}
