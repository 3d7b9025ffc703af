// Threads write neighbouring bytes, beside a string that the C library searches by the vector.
#include "races/turns.h"

struct {
    _Alignas(64) char name[6];
    volatile char flags[10];
    char low[24], high[24];
} line = {.name = "hello"};
volatile size_t size = 24;

static void even(void) {
    for (int i = 0; i < LENGTH(line.flags); i += 2)
        line.flags[i] = 1;
    memset(line.low, 1, size);
}

static void odd(void) {
    for (int i = 1; i < LENGTH(line.flags); i += 2)
        line.flags[i] = 1;
    char copy[8], *volatile name = line.name;
    CHECK(strlen(name) == 5 && !strchr(name, 'z') && !strcmp(strcpy(copy, name), name));
    CHECK(!memcmp(copy, name, size / 4));
    memset(line.high, 2, size);
}

int main(void) {
    return in_turn(even, odd);
}
