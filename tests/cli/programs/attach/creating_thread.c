// At the attach a thread with every signal blocked is inside pthread_create, which then takes a lock
// before it hands the mask on. The new thread must get all of that mask.
#include "target.h"

static volatile bool attach_in_calloc;

void *__libc_calloc(size_t count, size_t size);

// A new thread's table of thread-local storage comes from here.
void *calloc(size_t count, size_t size) {
    if (attach_in_calloc) {
        attach_in_calloc = false;
        tell("ready\n");
        while (!is_attached())
            nap();
        ledger_section(0);
    }
    return __libc_calloc(count, size);
}

static void *check_mask(void *unused) {
    struct thread_state state;
    read_thread_state(&state);
    CHECK(state.mask == pristine_thread.mask);
    return NULL;
}

static void *stay(void *unused) {
    for (;;)
        pause();
}

int main(void) {
    sigset_t all;
    sigfillset(&all);
    start_thread(stay, NULL);
    CHECK(pthread_sigmask(SIG_SETMASK, &all, NULL) == 0);
    remember_process();
    attach_in_calloc = true;
    join_thread(start_thread(check_mask, NULL));
    await_detach();
    return pass();
}
