// A reader that really holds the rwlock keeps speculating writers from committing.
//
// expect: elided
#include "check.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static long writes;

static void section(long step) {
    if (step % 8 == 0) {
        pthread_rwlock_rdlock(&lock);
        long before = writes;
        force_fallback();
        dawdle(500);
        CHECK(writes == before);
        pthread_rwlock_unlock(&lock);
    }
    pthread_rwlock_wrlock(&lock);
    writes++;
    pthread_rwlock_unlock(&lock);
}

int main(void) {
    contend(section);
    CHECK(writes == CONTENDED_STEPS);
    return pass();
}
