// Only the debug information shows that a member of a static variable is atomic.
#include "races/turns.h"
#include <stdatomic.h>

struct {
    long data;
    atomic_int is_ready;
} boxes[2];

static void producer(void) {
    boxes[1].data = 1;
    atomic_store_explicit(&boxes[1].is_ready, 1, memory_order_release);
}

static void consumer(void) {
    CHECK(atomic_load_explicit(&boxes[1].is_ready, memory_order_acquire) && boxes[1].data == 1);
}

int main(void) {
    return in_turn(producer, consumer);
}
