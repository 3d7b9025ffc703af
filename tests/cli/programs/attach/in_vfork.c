// One thread waits for the child of a vfork, where it cannot be stopped. Another is in epoll_wait,
// which must not notice the attempts.
#include "target.h"
#include <sys/epoll.h>

static pid_t waiter_id;

static void *wait_for_input(void *unused) {
    struct epoll_event event = {.events = EPOLLIN};
    int events = epoll_create1(0);
    CHECK(epoll_ctl(events, EPOLL_CTL_ADD, STDIN_FILENO, &event) == 0);
    POKE(waiter_id, gettid());
    CHECK(epoll_wait(events, &event, 1, -1) == 1);
    return NULL;
}

int main(void) {
    pthread_t waiter = start_thread(wait_for_input, NULL);
    await_sleepers(&waiter_id, 1);
    remember_process();
    pid_t child = vfork();
    if (child == 0) {
        tell("ready\n");
        await_end_of_input();
        _exit(0);
    }
    CHECK(wait_status(child) == 0);
    join_thread(waiter);
    check_process();
    return pass();
}
