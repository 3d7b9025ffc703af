// A result is read after joining another thread, which ended later than its writer.
#include "races/turns.h"

long result;

static void *writer(void *unused) {
    result = 1; // RACE
    give_turn(1);
    return unused;
}

static void *idler(void *unused) {
    await_turn(1);
    usleep(5000);
    return unused;
}

int main(void) {
    pthread_t one = start_thread(writer, NULL), other = start_thread(idler, NULL);
    join_thread(other);
    USE(result); // RACE
    join_thread(one);
    return pass();
}
