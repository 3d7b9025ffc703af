// Sections that, given any argument, take a detour through many more blocks. It prints the address
// at which it was loaded, and then "ok".
#include "check.h"

enum { STOPS = 200, STOP_BYTES = 16 };

// Each stop is a function that adds one to its argument.
extern const char stops[];
__asm__(".pushsection .text\n"
        ".balign 16\n"
        "stops:\n"
        ".rept 200\n"
        "    incq (%rdi)\n"
        "    ret\n"
        "    .balign 16\n"
        ".endr\n"
        ".popsection");

int main(int argc, char **argv) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static long count;
    (void)argv;
    for (long i = 0; i < SOLO_STEPS; i++) {
        long stop = argc > 1 ? i % STOPS : 0;
        pthread_mutex_lock(&lock);
        ((void (*)(long *))(stops + stop * STOP_BYTES))(&count);
        pthread_mutex_unlock(&lock);
    }
    CHECK(count == SOLO_STEPS);
    printf("%p\n", (void *)stops);
    return pass();
}
