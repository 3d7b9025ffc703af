// The victim allocates, frees and reallocates. Its rollback leaks nothing and frees nothing. The blocks
// are large, so that the allocator maps each by itself and counts it.
#include "clash.h"
#include <malloc.h>

enum { LARGE = 1 << 20 };
static char *doomed, *grown, *made[3];

static void section(void) {
    pthread_mutex_lock(&first);
    made[0] = memset(malloc(LARGE), 'm', LARGE);
    made[1] = calloc(1, LARGE);
    CHECK(posix_memalign((void **)&made[2], PAGE, LARGE) == 0);
    free(doomed);
    doomed = NULL;
    grown = realloc(grown, LARGE);
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
}

static void look(void) {
    CHECK(!made[0] && doomed[LARGE - 1] == 'd' && strcmp(grown, "kept") == 0);
    CHECK(mallinfo2().hblks == 1);
}

int main(void) {
    mallopt(M_MMAP_THRESHOLD, LARGE / 2);
    doomed = memset(malloc(LARGE), 'd', LARGE);
    grown = strdup("kept");
    clash(section, force_fallback, look);
    CHECK(made[0][LARGE - 1] == 'm' && made[1][LARGE - 1] == 0 && strcmp(grown, "kept") == 0);
    CHECK(mallinfo2().hblks == 4);
    return pass();
}
