// The rival does what cannot be undone: "output", a "condition" wait, or more stores than any "buffer"
// holds. It does so once, and the other thread is the victim. With "both", neither can be. A
// "reformed" victim has outgrown the buffer itself many times, but not lately.
#include "clash.h"

static volatile long cells[100000];
static long steps;

static void output(void) {
    CHECK(write(STDOUT_FILENO, "once\n", 5) == 5);
}

static void wait_on_condition(void) {
    static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    const struct timespec past = {1, 0};
    CHECK(pthread_cond_timedwait(&never, &second, &past) == ETIMEDOUT);
}

static void outgrow(void) {
    for (long i = 0; i < LENGTH(cells); i++)
        cells[i]++;
}

static void (*deed)(void) = output;
static bool both, large;

static NOINLINE void section(void) {
    pthread_mutex_lock(&first);
    steps++;
    if (both)
        output();
    for (long i = 0; large && i < LENGTH(cells); i++)
        cells[i] = 0;
    pthread_mutex_lock(&second);
    CHECK(cells[0] == (deed == outgrow) && cells[LENGTH(cells) - 1] == cells[0]);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
}

int main(int argc, char **argv) {
    both = is_case(argc, argv, "both");
    if (is_case(argc, argv, "condition"))
        deed = wait_on_condition;
    if (is_case(argc, argv, "buffer"))
        deed = outgrow;
    long rehearsals = is_case(argc, argv, "reformed") ? 100 : 0;
    for (long i = 0; i < rehearsals; i++) {
        large = i < 20;
        section();
    }
    clash(section, deed, NULL);
    CHECK(steps == 1 + rehearsals);
    return pass();
}
