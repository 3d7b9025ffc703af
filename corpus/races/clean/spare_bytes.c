// A thread uses all that it has been given, which is more than it asked for and was another's.
#include "races/turns.h"
#include <malloc.h>
#include <sys/shm.h>

static void use(size_t wanted) {
    char *block = malloc(wanted);
    block[malloc_usable_size(block) - 1] = 1;
    escape(block);
    free(block);

    char *page = mmap(NULL, wanted, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    page[PAGE - 1] = 1;
    CHECK(munmap(page, wanted) == 0);

    int segment = shmget(IPC_PRIVATE, 64 * PAGE, 0600);
    char *shared = shmat(segment, NULL, 0);
    CHECK(shared != (void *)-1 && shmctl(segment, IPC_RMID, NULL) == 0);
    shared[0] = 1;
    CHECK(shmdt(shared) == 0);
}

static void *tenant(void *turn) {
    escape(malloc(1)); // The allocator sets itself up for a thread on first use.
    await_turn((long)turn);
    use(turn ? 1993 : 2008);
    give_turn((long)turn + 1);
    await_turn(2);
    return NULL;
}

int main(void) {
    mallopt(M_ARENA_MAX, 1);
    pthread_t second = start_thread(tenant, (void *)1);
    usleep(20000);
    join_thread(start_thread(tenant, NULL));
    join_thread(second);
    return pass();
}
