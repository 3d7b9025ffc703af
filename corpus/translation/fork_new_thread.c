// A forked child's new thread gets the stack and the control block of a thread that was in a
// section at the fork. Nothing of that section is left: signals arrive, and its frees never happen.
//
// expect: elided
#include "check.h"

static long finished, sections;
static void *block;
static volatile sig_atomic_t handled;

static void *stay_in_sections(void *unused) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    while (!PEEK(finished)) {
        void *next = malloc(64);
        pthread_mutex_lock(&lock);
        void *old = block;
        POKE(block, next);
        free(old);
        dawdle(50000);
        POKE(sections, sections + 1);
        pthread_mutex_unlock(&lock);
    }
    return NULL;
}

static void on_signal(int number, siginfo_t *info, void *context) {
    handled = 1;
}

static void *use_the_place(void *unused) {
    ledger_section(0);
    CHECK(syscall(SYS_tgkill, getpid(), gettid(), SIGUSR1) == 0 && handled);
    CHECK(malloc(64) != block);
    return NULL;
}

int main(void) {
    handle_signal(SIGUSR1, on_signal, 0);
    pthread_t stayer = start_thread(stay_in_sections, NULL);
    for (long round = 0; round < 10; round++) {
        long before = PEEK(sections);
        AWAIT(PEEK(sections) > before + 1);
        pid_t child = fork();
        if (child == 0) {
            join_thread(start_thread(use_the_place, NULL));
            _exit(0);
        }
        CHECK(wait_status(child) == 0);
    }
    POKE(finished, 1);
    join_thread(stayer);
    plain_sections();
    return pass();
}
