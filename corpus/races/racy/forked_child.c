// The race is in a child, forked from a process with threads.
#include "races/turns.h"

long value;

static void bump(void) {
    value++; // RACE
}

static void *idle(void *unused) {
    await_turn(3);
    return unused;
}

int main(void) {
    pthread_t thread = start_thread(idle, NULL);
    pid_t child = fork();
    if (child == 0)
        return in_turn(bump, bump);
    CHECK(wait_status(child) == 0);
    give_turn(3);
    join_thread(thread);
}
