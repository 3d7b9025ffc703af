// The scalar, array, non-throwing and over-aligned forms of new and delete work inside a section.
//
// expect: elided
#include "check.h"
#include <new>

struct Counted {
    static inline long alive;
    long value = 7;

    Counted() {
        alive++;
    }

    ~Counted() {
        alive--;
    }
};

struct alignas(256) Aligned : Counted {};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Counted *single, *array, *quiet;
static Aligned *aligned;

static void replace(long step) {
    pthread_mutex_lock(&lock);
    delete single;
    single = new Counted;
    delete[] array;
    array = new Counted[3];
    delete quiet;
    quiet = new (std::nothrow) Counted;
    CHECK(single->value + array[2].value + quiet->value == 21);
    pthread_mutex_unlock(&lock);
}

static void replace_aligned(long step) {
    pthread_mutex_lock(&lock);
    delete aligned;
    aligned = new Aligned;
    escape(&aligned);
    CHECK(reinterpret_cast<uintptr_t>(aligned) % alignof(Aligned) == 0);
    pthread_mutex_unlock(&lock);
}

int main() {
    contend(replace);
    contend(replace_aligned);
    CHECK(Counted::alive == 6);
    return pass();
}
