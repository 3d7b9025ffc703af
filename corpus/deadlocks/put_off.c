// No deadlock natively: a thread has let `first` go when it asks for `second`. With that unlock put off
// there is a cycle. With "answer", the rival also goes on until it sees the store made under `first`.
#include "clash.h"

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;
static long stored;

static void section(void) {
    pthread_mutex_lock(&outer);
    pthread_mutex_lock(&first);
    stored++;
    pthread_mutex_unlock(&first);
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&outer);
}

static void await_answer(void) {
    while (!stored) {
        pthread_mutex_unlock(&first);
        usleep(100);
        pthread_mutex_lock(&first);
    }
}

int main(int argc, char **argv) {
    clash(section, force_fallback, is_case(argc, argv, "answer") ? await_answer : NULL);
    CHECK(stored == 1);
    return pass();
}
