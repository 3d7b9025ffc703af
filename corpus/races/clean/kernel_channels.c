// A futex, a pipe and a signal each hand data over.
#include "races/turns.h"
#include <linux/futex.h>

int word, ends[2];
long by_futex, by_pipe, by_signal;

static void on_signal(int number, siginfo_t *info, void *context) {
    CHECK(by_signal == 1);
    give_turn(2);
}

static void *receiver(void *unused) {
    CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL) == 0 && by_futex == 1);
    char byte;
    CHECK(read(ends[0], &byte, 1) == 1 && by_pipe == 1);
    give_turn(1);
    await_turn(2);
    return unused;
}

int main(void) {
    CHECK(pipe(ends) == 0);
    handle_signal(SIGUSR1, on_signal, 0);
    pthread_t thread = start_thread(receiver, NULL);
    by_futex = 1;
    AWAIT(syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1) == 1);
    by_pipe = 1;
    CHECK(write(ends[1], "", 1) == 1);
    await_turn(1);
    by_signal = 1;
    pthread_kill(thread, SIGUSR1);
    join_thread(thread);
    return pass();
}
