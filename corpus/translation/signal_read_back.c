// Handlers, masks and the alternate stack read back as the program set them, before and after it
// has run sections.
//
// expect: elided
#include "check.h"

static const int numbers[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGUSR1};

static void handler(int number) {}

static void check_action(int number) {
    enum { FLAGS = SA_RESTART | SA_NODEFER | SA_ONSTACK | SA_SIGINFO | SA_RESETHAND };
    struct sigaction set = {.sa_handler = handler, .sa_flags = SA_RESTART}, got;
    sigaddset(&set.sa_mask, SIGSEGV);
    CHECK(sigaction(number, &set, &got) == 0 && got.sa_handler == SIG_DFL);
    plain_sections();
    CHECK(sigaction(number, NULL, &got) == 0 && got.sa_handler == handler);
    CHECK((got.sa_flags & FLAGS) == SA_RESTART);
    CHECK(sigismember(&got.sa_mask, SIGSEGV) && !sigismember(&got.sa_mask, SIGTERM));
    CHECK(signal(number, SIG_IGN) == handler && signal(number, SIG_DFL) == SIG_IGN);
}

static void check_mask(int number) {
    sigset_t set, got;
    sigemptyset(&set);
    sigaddset(&set, number);
    CHECK(pthread_sigmask(SIG_SETMASK, &set, NULL) == 0);
    plain_sections();
    CHECK(pthread_sigmask(SIG_UNBLOCK, &set, &got) == 0);
    for (long i = 0; i < LENGTH(numbers); i++)
        CHECK(sigismember(&got, numbers[i]) == (numbers[i] == number));
    CHECK(sigprocmask(SIG_BLOCK, NULL, &got) == 0 && !sigismember(&got, number));
}

static void check_alternate_stack(long id) {
    static char memory[64 * 1024];
    stack_t set = {.ss_sp = memory, .ss_size = sizeof memory}, got;
    plain_sections();
    CHECK(sigaltstack(&set, &got) == 0 && got.ss_flags == SS_DISABLE);
    plain_sections();
    CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, &got) == 0);
    CHECK(got.ss_sp == memory && got.ss_size == sizeof memory && got.ss_flags == 0);
    CHECK(sigaltstack(NULL, &got) == 0 && got.ss_flags == SS_DISABLE);
}

int main(void) {
    for (long i = 0; i < LENGTH(numbers); i++) {
        check_action(numbers[i]);
        check_mask(numbers[i]);
    }
    check_alternate_stack(0);
    run_threads(1, check_alternate_stack);
    return pass();
}
