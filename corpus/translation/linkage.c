// However the program is linked, its sections exclude, allocate and fall back. Where the locks
// cannot be recognised it runs natively, with a notice.
//
// [static] build: -static
// [static] expect: elided
// [static-pie] build: -static-pie
// [static-pie] expect: elided
// [stripped] build: -s
// [stripped] expect: elided
// [no-plt] build: -fno-plt -Wl,-z,now
// [no-plt] expect: elided
// [stripped-static] build: -static -s
// [stripped-static] expect: notice
// [musl] compiler: musl-gcc
// [musl] expect: notice
// [musl-static] compiler: musl-gcc
// [musl-static] build: -static
// [musl-static] expect: notice
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char *latest;

static void allocating_section(long step) {
    pthread_mutex_lock(&lock);
    free(latest);
    latest = strdup("entry");
    post_entry(step);
    if (step % 64 == 0)
        force_fallback();
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(ledger_section);
    check_exclusion(allocating_section);
    CHECK(strcmp(latest, "entry") == 0);
    return pass();
}
