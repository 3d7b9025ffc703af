// The kernel fills a buffer that another thread reads.
#include "races/turns.h"
#include <fcntl.h>

char buffer[64];

static void filler(void) {
    CHECK(read(open("/dev/zero", O_RDONLY), buffer, sizeof buffer) == sizeof buffer); // RACE
}

static void reader(void) {
    USE(buffer[40]); // RACE
}

int main(void) {
    return in_turn(filler, reader);
}
