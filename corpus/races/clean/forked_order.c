// A child of a process with threads still knows its atomic variables, and can join its first thread.
#include "races/turns.h"
#include <stdatomic.h>

atomic_int is_ready;
long by_flag, by_join;
pthread_t first;

static void *idle(void *unused) {
    return unused;
}

static void *survivor(void *unused) {
    await_turn(1);
    CHECK(atomic_load_explicit(&is_ready, memory_order_acquire) && by_flag == 1);
    // The join is to find the thread gone, and so make no system call.
    while (pthread_tryjoin_np(first, NULL) == EBUSY)
        usleep(100);
    CHECK(by_join == 1);
    exit(pass());
}

int main(void) {
    join_thread(start_thread(idle, NULL));
    pid_t child = fork();
    if (child != 0)
        return wait_status(child) != 0;
    first = pthread_self();
    start_thread(survivor, NULL);
    by_flag = 1;
    atomic_store_explicit(&is_ready, 1, memory_order_release);
    by_join = 1;
    give_turn(1);
    syscall(SYS_exit, 0);
}
