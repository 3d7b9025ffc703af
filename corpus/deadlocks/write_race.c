// While one thread's section has a store buffered, another thread writes the same variable under
// another lock. With "neighbour" it writes the next byte instead, which is no race and must survive.
#include "clash.h"

static volatile char contested[2];
static long target;

static void write_too(void) {
    AWAIT(IS_AWAITED(second));
    contested[target] = 2;
}

static void *other(void *unused) {
    pthread_mutex_lock(&second);
    force_fallback();
    finish();
    write_too();
    pthread_mutex_unlock(&second);
    return NULL;
}

static NOINLINE void section(void) {
    pthread_mutex_lock(&first);
    contested[0] = 1;
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
}

int main(int argc, char **argv) {
    target = is_case(argc, argv, "neighbour");
    pthread_t thread = start_thread(other, NULL);
    AWAIT(PEEK(finished));
    section();
    join_thread(thread);
    CHECK(target == 0 || (contested[0] == 1 && contested[1] == 2));
    return pass();
}
