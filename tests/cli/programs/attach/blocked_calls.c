// Threads blocked in system calls see no EINTR and no shortened sleep, at attach or at detach.
#include "target.h"
#include <linux/futex.h>
#include <sys/epoll.h>
#include <sys/socket.h>

enum { SLEEP_MS = 400, HOUR = 3600 };
static int ends[2], sockets[2], quiet_poll, woken_poll, finished;

static double now(void) {
    struct timespec time = deadline_in(CLOCK_MONOTONIC, 0);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static void until_woken_read(void) {
    char byte;
    CHECK(read(ends[0], &byte, 1) == 0);
}

static void until_woken_futex(void) {
    struct timespec limit = {HOUR, 0};
    CHECK(syscall(SYS_futex, &finished, FUTEX_WAIT, 0, &limit) == 0);
}

static void until_woken_epoll(void) {
    struct epoll_event event;
    CHECK(epoll_wait(woken_poll, &event, 1, -1) == 1);
}

static void until_woken_socket(void) {
    char byte;
    CHECK(recv(sockets[0], &byte, 1, 0) == 0);
}

static void until_woken_ppoll(void) {
    sigset_t all;
    sigfillset(&all);
    CHECK(ppoll(&(struct pollfd){ends[0], POLLIN, 0}, 1, NULL, &all) == 1);
}

static void timed_sleep(void) { CHECK(nanosleep(&(struct timespec){0, SLEEP_MS * 1000000}, NULL) == 0); }

static void timed_epoll(void) {
    struct epoll_event event;
    CHECK(epoll_wait(quiet_poll, &event, 1, SLEEP_MS) == 0);
}

static void timed_signal(void) {
    sigset_t none;
    sigemptyset(&none);
    CHECK(sigtimedwait(&none, NULL, &(struct timespec){0, SLEEP_MS * 1000000}) < 0 && errno == EAGAIN);
}

static void (*const calls[])(void) = {until_woken_read,  until_woken_futex, until_woken_epoll, until_woken_socket,
                                      until_woken_ppoll, timed_sleep,       timed_epoll,       timed_signal};
static pid_t ids[2 * LENGTH(calls)];

// Threads of the second set start while attached and run a section, so detaching borrows each.
static void *block(void *number) {
    struct thread_state before;
    read_thread_state(&before);
    before.gs = 0;
    ledger_section((long)number);
    POKE(ids[(long)number], gettid());
    while (!PEEK(finished)) {
        double began = now();
        calls[(long)number % LENGTH(calls)]();
        CHECK(now() - began >= SLEEP_MS || ((long)number % LENGTH(calls) < 5 && PEEK(finished)));
    }
    check_thread_state(&before);
    return NULL;
}

int main(void) {
    CHECK(pipe(ends) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    // With a time limit, a socket's calls fail after a stop instead of restarting.
    struct timeval limit = {HOUR, 0};
    CHECK(setsockopt(sockets[0], SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) == 0);
    quiet_poll = epoll_create1(0), woken_poll = epoll_create1(0);
    CHECK(epoll_ctl(woken_poll, EPOLL_CTL_ADD, ends[0], &(struct epoll_event){.events = EPOLLIN}) == 0);

    pthread_t threads[LENGTH(ids)];
    for (long i = 0; i < LENGTH(ids); i++) {
        threads[i] = start_thread(block, (void *)i);
        await_sleepers(&ids[i], 1);
        if (i == LENGTH(calls) - 1)
            await_attach();
    }
    await_detach();
    POKE(finished, 1);
    syscall(SYS_futex, &finished, FUTEX_WAKE, LENGTH(ids));
    CHECK(close(ends[1]) == 0 && close(sockets[1]) == 0);
    for (long i = 0; i < LENGTH(threads); i++)
        join_thread(threads[i]);
    return pass();
}
