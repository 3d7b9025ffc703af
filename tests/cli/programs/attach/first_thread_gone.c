// The first thread has exited, which hides the process's memory from /proc/PID.
#include "target.h"

static void *outlive(void *first) {
    join_thread((pthread_t)first);
    await_sleepers(&(pid_t){getpid()}, 1);
    await_attach();
    check_exclusion(ledger_section);
    await_detach();
    exit(pass());
}

int main(void) {
    start_thread(outlive, (void *)pthread_self());
    pthread_exit(NULL);
}
