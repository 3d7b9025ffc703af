// One thread, whose section reads bytes that its own allocation then changes: with "string" by a
// vector that runs past the end of the newest block, and otherwise in the copy of a page.
#include "check.h"
#include <emmintrin.h>

enum { SECTIONS = 1000, DENSE_LOADS = 40000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

int main(int argc, char **argv) {
    bool by_string = argc > 1 && strcmp(argv[1], "string") == 0;
    char *newest = calloc(1, 200);
    for (long step = 0; step < SECTIONS; step++) {
        long sum = 0;
        pthread_mutex_lock(&lock);
        if (by_string)
            sum = _mm_cvtsi128_si32(*(volatile __m128i *)(newest + 192));
        for (long i = 0; i < DENSE_LOADS && !by_string; i++)
            sum += ((volatile char *)newest)[136 + i % 64];
        newest = calloc(1, 200);
        pthread_mutex_unlock(&lock);
        CHECK(sum == 0 && newest != NULL);
    }
    return pass();
}
