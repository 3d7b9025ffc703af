// A signal that finds a thread in or near a system call restarts or ends it as the action says, and
// its handler runs under the mask that the call asked for.
#include "check.h"
#include <poll.h>
#include <sys/time.h>
#include <ucontext.h>

enum { ROUNDS = 300 };

static int ends[2];
static sigset_t in_handler, to_restore;

static void feed_pipe(int number, siginfo_t *info, void *context) {
    CHECK(write(ends[1], "x", 1) == 1);
    CHECK(sigprocmask(SIG_SETMASK, NULL, &in_handler) == 0);
    memcpy(&to_restore, &((ucontext_t *)context)->uc_sigmask, 8);
}

static void alarm_in(long microseconds) {
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, microseconds}}, NULL) == 0);
}

int main(void) {
    char byte;
    CHECK(pipe(ends) == 0);
    // A signal that is put off just before the thread blocks would leave it blocked for ever.
    handle_signal(SIGALRM, feed_pipe, SA_RESTART);
    for (long round = 0; round < ROUNDS; round++) {
        alarm_in(1 + scramble(round) % 20);
        dawdle(scramble(round + ROUNDS) % 10000);
        CHECK(read(ends[0], &byte, 1) == 1);
    }

    handle_signal(SIGALRM, feed_pipe, 0);
    int idle[2];
    CHECK(pipe(idle) == 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    CHECK(read(idle[0], &byte, 1) == -1 && errno == EINTR);

    sigset_t usual, waiting;
    sigemptyset(&usual);
    sigemptyset(&waiting);
    sigaddset(&usual, SIGALRM);
    sigaddset(&usual, SIGUSR1);
    sigaddset(&waiting, SIGUSR2);
    CHECK(sigprocmask(SIG_SETMASK, &usual, NULL) == 0);
    for (int call = 0; call < 2; call++) {
        CHECK((call ? ppoll(NULL, 0, NULL, &waiting) : sigsuspend(&waiting)) == -1);
        CHECK(sigismember(&in_handler, SIGUSR2) && !sigismember(&in_handler, SIGUSR1));
        CHECK(sigismember(&to_restore, SIGUSR1) && !sigismember(&to_restore, SIGUSR2));
    }
    return pass();
}
