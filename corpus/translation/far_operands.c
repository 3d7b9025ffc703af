// One section uses RIP-relative data in the program and in a library. The two lie terabytes apart,
// so no code cache is within 2 GB of both.
//
// library: version -DVERSION=1
// expect: elided
// [pie] build: -fPIE -pie
// [fixed] build: -fno-PIE -no-pie
#include "check.h"

long version(void);
long version_calls(void);
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long sum;

static void section(long step) {
    pthread_mutex_lock(&lock);
    sum += version();
    pthread_mutex_unlock(&lock);
}

int main(void) {
    contend(section);
    CHECK(sum == 101 * CONTENDED_STEPS && version_calls() == CONTENDED_STEPS);
    return pass();
}
