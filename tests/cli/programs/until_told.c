// Two threads run sections until standard input ends. It says its process id, and then "ready".
#include "check.h"
#include <sys/prctl.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long table[64];
static _Atomic bool done;

__attribute__((noinline)) long sum_of_table(void) {
    long sum = 0;
    for (long i = 0; i < LENGTH(table); i++)
        sum += table[i];
    return sum;
}

__attribute__((noinline)) void between_sections(void) { __asm__ volatile(""); }

static void *work(void *unused) {
    for (long step = 1; !done; step++) {
        pthread_mutex_lock(&lock);
        CHECK(sum_of_table() == 0);
        if (step % 16 == 0)
            table[step / 16 % 64]++, table[step / 32 % 64]--;
        pthread_mutex_unlock(&lock);
        if (step % 1024 == 0)
            between_sections();
    }
    return NULL;
}

int main(void) {
    char byte;
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    plain_sections();
    pthread_t threads[] = {start_thread(work, NULL), start_thread(work, NULL)};
    dprintf(STDOUT_FILENO, "%d\nready\n", getpid());
    CHECK(read(STDIN_FILENO, &byte, 1) == 0);
    done = true;
    for (long i = 0; i < LENGTH(threads); i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
    CHECK(sum_of_table() == 0);
    return pass();
}
