// A flag is awaited in a loop. It was set, by a plain store, before anybody looked.
#include "races/turns.h"

int is_ready;
long data;

static void producer(void) {
    data = 1;
    POKE(is_ready, 1);
}

static void consumer(void) {
    while (!PEEK(is_ready))
        __builtin_ia32_pause();
    CHECK(data == 1);
}

int main(void) {
    return in_turn(producer, consumer);
}
