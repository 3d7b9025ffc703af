// A thread's very first section is in a handler, whose return puts back the alternate stack and the
// mask of before. A doomed section must still be able to fault afterwards, and to do so without a
// frame on the thread's own stack.
//
// [plain] build: -DFLAGS=0
// [nodefer] build: -DFLAGS=SA_NODEFER
// expect: elided
#include "../speculation/doomed.h"

static pthread_mutex_t handler_lock = PTHREAD_MUTEX_INITIALIZER;
static long handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    pthread_mutex_lock(&handler_lock);
    handled++;
    pthread_mutex_unlock(&handler_lock);
}

// Faults with a stack pointer that has no room for a signal frame, unless the difference is zero.
static long load_without_stack(long difference) {
    static long zero;
    long value;
    __asm__ volatile("mov %%rsp, %%rdx\n"
                     "test %1, %1\n"
                     "cmovz %1, %%rsp\n"
                     "mov (%1), %0\n"
                     "mov %%rdx, %%rsp"
                     : "=r"(value)
                     : "r"(difference ? NULL : &zero)
                     : "rdx", "cc", "memory");
    return value;
}

static void handle_then_read_or_write(long id) {
    CHECK(syscall(SYS_tgkill, getpid(), gettid(), SIGUSR1) == 0);
    read_or_write_pairs(id);
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, FLAGS);
    // The process has yet to run a section.
    raise(SIGUSR1);
    act_on = load_without_stack;
    pthread_t writer = start_thread((void *(*)(void *))(void (*)(void))write_pairs, NULL);
    read_pairs();
    join_thread(writer);

    // These threads have yet to.
    current_pair = 0;
    run_threads(2, handle_then_read_or_write);
    CHECK(handled == 3);
    plain_sections();
    return pass();
}
