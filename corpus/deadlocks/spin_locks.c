// Two spin locks in opposite order.
#include "clash.h"

static pthread_spinlock_t locks[2];
static long counts[2];

static void cross(long id) {
    pthread_spin_lock(&locks[id]);
    counts[id]++;
    MEET(PEEK(locks[!id]) != 1);
    pthread_spin_lock(&locks[!id]);
    counts[!id]++;
    pthread_spin_unlock(&locks[!id]);
    pthread_spin_unlock(&locks[id]);
    finish();
}

int main(void) {
    for (long i = 0; i < LENGTH(locks); i++)
        pthread_spin_init(&locks[i], PTHREAD_PROCESS_PRIVATE);
    run_threads(2, cross);
    CHECK(counts[0] == 2 && counts[1] == 2);
    return pass();
}
