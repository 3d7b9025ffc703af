// Two spin locks in opposite order; with -DGLIB two GMutexes, and with -fopenmp two OpenMP locks.
#include "clash.h"

#if defined GLIB
// GLib's own header would need pkg-config.
typedef long lock_t;
void g_mutex_lock(lock_t *), g_mutex_unlock(lock_t *);
#define INIT(lock) (*(lock) = 0)
#define TAKE g_mutex_lock
#define RELEASE g_mutex_unlock
#elif defined _OPENMP
#include <omp.h>
typedef omp_lock_t lock_t;
#define INIT omp_init_lock
#define TAKE omp_set_lock
#define RELEASE omp_unset_lock
#else
typedef pthread_spinlock_t lock_t;
#define INIT(lock) pthread_spin_init(lock, PTHREAD_PROCESS_PRIVATE)
#define TAKE pthread_spin_lock
#define RELEASE pthread_spin_unlock
#endif

static lock_t locks[2];
static long counts[2];
static int when_free;

static void cross(long id) {
    TAKE(&locks[id]);
    counts[id]++;
    MEET(PEEK(*(int *)&locks[!id]) != when_free);
    TAKE(&locks[!id]);
    counts[!id]++;
    RELEASE(&locks[!id]);
    RELEASE(&locks[id]);
    finish();
}

int main(void) {
    for (long i = 0; i < LENGTH(locks); i++)
        INIT(&locks[i]);
    when_free = PEEK(*(int *)&locks[0]);
    run_threads(2, cross);
    CHECK(counts[0] == 2 && counts[1] == 2);
    return pass();
}
