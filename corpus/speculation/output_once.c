// Output made in a section, directly or through stdio, appears exactly once and in lock order.
// (In a threaded program, `write` begins with a locked instruction for cancellation.)
//
// expect: elided
// expect: aborts system_call atomic
#include "check.h"

enum { LINES = 500 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static FILE *stream;
static int descriptor;
static long next;

static void write_directly(long id) {
    for (long i = 0; i < LINES; i++) {
        char line[32];
        pthread_mutex_lock(&lock);
        int length = snprintf(line, sizeof line, "%ld\n", next++);
        CHECK(write(descriptor, line, length) == length);
        pthread_mutex_unlock(&lock);
    }
}

static void write_buffered(long id) {
    for (long i = 0; i < LINES; i++) {
        pthread_mutex_lock(&lock);
        fprintf(stream, "%ld\n", next++);
        pthread_mutex_unlock(&lock);
    }
}

int main(void) {
    descriptor = memfd_create("output", 0);
    stream = fdopen(descriptor, "r+");
    CHECK(stream);
    run_threads(2, write_directly);
    run_threads(2, write_buffered);

    rewind(stream);
    long lines = 0;
    for (long number; fscanf(stream, "%ld", &number) == 1; lines++)
        CHECK(number == lines);
    CHECK(lines == 4 * LINES);
    plain_sections();
    return pass();
}
