// Threads use the parts of the C library that are safe for them.
#include "races/turns.h"

FILE *sink;

static int compare(const void *a, const void *b) {
    return *(const int *)a - *(const int *)b;
}

static void worker(long id) {
    for (int i = 0; i < 200; i++) {
        int numbers[] = {rand(), rand(), i};
        time_t now = time(NULL);
        struct tm parts;
        char text[64];
        qsort(numbers, LENGTH(numbers), sizeof *numbers, compare);
        strftime(text, sizeof text, "%c", localtime_r(&now, &parts));
        fprintf(sink, "%ld %s %f %s\n", id, text, i / 3.0, strerror(i % 30));
        fputs(text, sink);
        putc('\n', sink);
        CHECK(!ferror(sink) && (i % 50 || !fclose(fopen("/dev/null", "r"))));
    }
}

int main(void) {
    sink = fopen("/dev/null", "w");
    run_threads(THREADS, worker);
    return pass();
}
