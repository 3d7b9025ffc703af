// Contends for a spin lock until its input ends.
#include "target.h"

static int word, finished;
static long posted[2];

static void *post(void *count) {
    for (long step = 0; !PEEK(finished); step++, ++*(long *)count) {
        while (__atomic_exchange_n(&word, 1, __ATOMIC_ACQUIRE))
            sched_yield();
        post_entry(step);
        POKE(word, 0);
        dawdle(20);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[] = {start_thread(post, &posted[0]), start_thread(post, &posted[1])};
    remember_process();
    tell("ready\n");
    await_end_of_input();
    check_process();
    POKE(finished, 1);
    join_thread(threads[0]);
    join_thread(threads[1]);
    CHECK(entries_posted() == posted[0] + posted[1]);
    return pass();
}
