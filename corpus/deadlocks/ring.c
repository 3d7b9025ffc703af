// Each of N threads takes its own lock and then its neighbour's, and moves money between the two
// accounts. With N = 2 that is two locks in opposite order.
#include "clash.h"

enum { MOST = 16 };
static pthread_mutex_t locks[MOST];
static long accounts[MOST], seats;

static NOINLINE void pay_neighbour(long id) {
    long next = (id + 1) % seats;
    pthread_mutex_lock(&locks[id]);
    accounts[id] -= id + 1;
    MEET(IS_HELD(locks[next]));
    pthread_mutex_lock(&locks[next]);
    accounts[next] += id + 1;
    pthread_mutex_unlock(&locks[next]);
    pthread_mutex_unlock(&locks[id]);
    finish();
}

int main(int argc, char **argv) {
    seats = argc > 1 ? atol(argv[1]) : 2;
    run_threads(seats, pay_neighbour);
    for (long id = 0; id < seats; id++)
        CHECK(accounts[id] == (id == 0 ? seats - 1 : -1));
    return pass();
}
