// Jump tables, function pointers and variable-length frames work in code built with endbr64 and
// notrack prefixes.
//
// build: -fcf-protection=full -fstack-protector-all -fstack-clash-protection
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static int compare(const void *left, const void *right) {
    return *(const int *)left - *(const int *)right;
}

static NOINLINE long compute(long step) {
    int values[2 + step % 8];
    for (long i = 0; i < LENGTH(values); i++)
        values[i] = scramble(step + i) % 1000;
    qsort(values, LENGTH(values), sizeof *values, compare);
    switch (values[0] % 6) {
    case 0:
        return values[1] + step;
    case 1:
        return values[1] * step;
    case 2:
        return values[1] - step;
    case 3:
        return values[1] ^ step;
    case 4:
        return values[1] | step;
    default:
        return values[1];
    }
}

static void section(long step) {
    long expected = compute(step);
    pthread_mutex_lock(&lock);
    escape(&step);
    long actual = compute(step);
    post_entry(step);
    pthread_mutex_unlock(&lock);
    CHECK(actual == expected);
}

int main(void) {
    check_exclusion(section);
    return pass();
}
