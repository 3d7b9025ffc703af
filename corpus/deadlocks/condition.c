// A thread keeps one lock through a condition wait, and cannot get the condition's mutex back from the
// thread that would signal it, because that one wants the lock.
#include "clash.h"

static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static long waiting, signalled;

static void *waiter(void *unused) {
    pthread_mutex_lock(&second);
    pthread_mutex_lock(&first);
    POKE(waiting, 1);
    while (!signalled)
        pthread_cond_wait(&condition, &first);
    pthread_mutex_unlock(&first);
    pthread_mutex_unlock(&second);
    return NULL;
}

int main(void) {
    start_thread(waiter, NULL);
    AWAIT(PEEK(waiting));
    take_both();
    return pass();
}
