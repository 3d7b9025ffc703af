// Two threads whose sections depend on each other as the argument says:
//   never      each updates its own line          neighbours  each updates its own half of a word
//   half       each updates one of two words      always      both update one word
//   heap       both update one heap block         count       both add to one word, and do not look
//   output     each updates its own line, and makes a system call
#include "rivals.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int table[64] __attribute__((aligned(64)));
static volatile int *block;
static const char *mode;

static bool is(const char *name) {
    return strcmp(mode, name) == 0;
}

static void work(long id) {
    bool shares = is("always") || is("count"), halves = is("half"), counts = is("count"), calls = is("output");
    volatile int *own = is("heap") ? block + 5 : shares ? table : is("neighbours") ? table + id : table + 16 * id;
    for (long step = 0; step < 5 * STEPS; step++) {
        volatile int *word = halves ? table + 16 * (scramble(2 * step + id) % 2) : own;
        pthread_mutex_lock(&lock);
        if (counts)
            __asm__ volatile("addl $1, %0; cmp %%eax, %%eax" : "+m"(*word) : : "cc");
        else
            *word = *word ^ step; // The write.
        if (calls)
            force_fallback();
        dawdle(3000);
        provoke(&lock, step);
        pthread_mutex_unlock(&lock);
    }
    leave_rival();
}

int main(int argc, char **argv) {
    mode = argc > 1 ? argv[1] : "never";
    block = calloc(12, sizeof *block); // The allocation.
    run_threads(2, work);
    return pass();
}
