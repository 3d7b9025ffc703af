// Watches whether pthread_mutex_lock is as it is in the C library's file. It must be while nobody
// waits, must change once threads do, and must change back once the trials have found no gain.
// Every section sleeps, so that they cannot. With "patched" it must differ from the start.
#include "check.h"
#include <dlfcn.h>
#include <fcntl.h>

enum { COMPARED = 32 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static const void *code;
static char original[COMPARED];
static long count, changes;
static bool was_patched;

static bool is_patched(void) {
    return memcmp(code, original, COMPARED) != 0;
}

static void work(long id) {
    long done = 0;
    for (bool is_over = false; !is_over; done++) {
        pthread_mutex_lock(&lock);
        usleep(20);
        count++;
        changes += is_patched() != was_patched;
        was_patched = is_patched();
        is_over = changes >= 4;
        pthread_mutex_unlock(&lock);
        dawdle(20000);
    }
    pthread_mutex_lock(&lock);
    count -= done;
    pthread_mutex_unlock(&lock);
}

int main(int argc, char **argv) {
    Dl_info library;
    code = dlsym(RTLD_DEFAULT, "pthread_mutex_lock");
    CHECK(dladdr(code, &library) != 0);
    off_t offset = (const char *)code - (const char *)library.dli_fbase;
    CHECK(pread(open(library.dli_fname, O_RDONLY), original, COMPARED, offset) == COMPARED);
    plain_sections();
    CHECK(is_patched() == (argc > 1));
    if (argc == 1)
        run_threads(3, work);
    CHECK(count == 0);
    return pass();
}
