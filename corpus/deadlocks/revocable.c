// Nothing that the victim does here keeps it from being one: it calls functions for the first time,
// sleeps, reads the clock, counts in memory and copies strings. It wrote output under an older lock,
// and its neighbouring bytes belong to the rival.
#include "clash.h"
#include <math.h>

static pthread_mutex_t older = PTHREAD_MUTEX_INITIALIZER;
static char text[300];
static volatile struct {
    char ours, theirs, also_ours;
} bytes;

static void section(void) {
    pthread_mutex_lock(&older);
    force_fallback();
    pthread_mutex_lock(&first);
    bytes.ours++, bytes.also_ours++;
    memset(text + strlen(text), 'x', 100 + bytes.ours);
    struct timespec start = deadline_in(CLOCK_MONOTONIC, 0);
    CHECK(usleep(15000) == 0 && gettid() == getpid());
    struct timespec end = deadline_in(CLOCK_MONOTONIC, 0);
    CHECK((end.tv_sec - start.tv_sec) * 1000000000 + end.tv_nsec - start.tv_nsec >= 15000000);
    char *end_of_number;
    CHECK(strtod("2.5", &end_of_number) == 2.5 && ldexp(1.5, bytes.ours) == 3);
    for (volatile long i = 0; i < 100000; i++) {
    }
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
    pthread_mutex_unlock(&older);
}

static void look(void) {
    CHECK(bytes.ours == 0 && text[0] == 0);
    bytes.theirs = 7;
}

int main(void) {
    clash(section, force_fallback, look);
    CHECK(bytes.ours == 1 && bytes.theirs == 7 && bytes.also_ours == 1 && strlen(text) == 101);
    return pass();
}
