// Deadlocks among rwlocks: two "writers" in opposite order; "readers" that each want to write the
// other's lock; or a writer that waits for a "crowd" of readers, which all want its lock
// and all have to give way.
#include "clash.h"

static pthread_rwlock_t locks[2] = {PTHREAD_RWLOCK_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER};
static long counts[2], turns[4], crowd = 1;
static bool first_reads;

static long readers(long side) {
    return PEEK(locks[side].__data.__readers) >> 3;
}

static bool is_full(long side) {
    return PEEK(locks[side].__data.__cur_writer) || readers(side) >= (side ? crowd : 1);
}

static NOINLINE void cross(long id) {
    long side = id > 0;
    bool reads = crowd > 1 ? side : first_reads;
    (reads ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&locks[side]);
    turns[id]++;
    if (crowd > 1 && !reads)
        force_fallback();
    MEET(is_full(!side));
    pthread_rwlock_wrlock(&locks[!side]);
    counts[!side]++;
    pthread_rwlock_unlock(&locks[!side]);
    pthread_rwlock_unlock(&locks[side]);
    finish();
}

int main(int argc, char **argv) {
    first_reads = is_case(argc, argv, "readers");
    crowd = is_case(argc, argv, "crowd") ? 3 : 1;
    run_threads(1 + crowd, cross);
    CHECK(counts[0] == crowd && counts[1] == 1);
    for (long id = 0; id <= crowd; id++)
        CHECK(turns[id] == 1);
    return pass();
}
