// One of its threads replaces the program every few milliseconds, until its input ends.
#include "target.h"

static void *work(void *unused) {
    for (long step = 0;; step++)
        ledger_section(step);
}

static void *execute(void *arguments) {
    char *program = *(char **)arguments, next[24];
    long generation = ((char **)arguments)[1] ? atol(((char **)arguments)[1]) : 0;
    int events = poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, scramble(generation) % 40);
    if (events == 1)
        exit(pass());
    snprintf(next, sizeof next, "%ld", generation + 1);
    CHECK(events == 0 && execl(program, program, next, NULL) == 0);
    return NULL;
}

int main(int argc, char **argv) {
    if (argc == 1)
        tell("ready\n");
    start_thread(work, NULL);
    start_thread(work, NULL);
    // Last, because no thread can be created during an execve.
    start_thread(execute, argv);
    pause();
}
