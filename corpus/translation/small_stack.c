// Sections run, and fall back, with under 1 KB of stack left.
//
// build: -Wl,-z,now
// expect: elided
#include "check.h"
#include <alloca.h>

enum { STACK_PAGES = 16, SPARE = 1024 };

static char *stack;

static NOINLINE void run_sections(void) {
    plain_sections();
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    force_fallback();
    pthread_mutex_unlock(lock);
}

static void *nearly_exhaust_stack(void *unused) {
    char *filler = alloca((char *)__builtin_frame_address(0) - stack - SPARE);
    escape(filler);
    run_sections();
    escape(filler);
    return NULL;
}

int main(void) {
    char *guard = map_pages(1 + STACK_PAGES, PROT_READ | PROT_WRITE);
    CHECK(mprotect(guard, PAGE, PROT_NONE) == 0);
    stack = guard + PAGE;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    CHECK(pthread_attr_setstack(&attributes, stack, STACK_PAGES * PAGE) == 0);
    pthread_t thread;
    CHECK(pthread_create(&thread, &attributes, nearly_exhaust_stack, NULL) == 0);
    join_thread(thread);
    return pass();
}
