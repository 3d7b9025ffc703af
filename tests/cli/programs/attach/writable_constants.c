// Read-only data was made writable before the attach, so sections may not take it for constant.
#include "target.h"

static const long pair[PAGE / 8] __attribute__((aligned(PAGE))) = {1, 1};
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void section(long step) {
    long before, after;
    pthread_mutex_lock(&lock);
    // A direct reference, which the translator would not check if it trusted the address.
    __asm__ volatile("mov %1, %0" : "=r"(before) : "m"(pair[0]));
    *(volatile long *)&pair[0] = before + 1;
    dawdle(50);
    __asm__ volatile("mov %1, %0" : "=r"(after) : "m"(pair[0]) : "memory");
    pthread_mutex_unlock(&lock);
    CHECK(after == before + 1);
}

int main(void) {
    CHECK(mprotect((void *)pair, PAGE, PROT_READ | PROT_WRITE) == 0);
    contend(section);
    await_attach();
    contend(section);
    await_detach();
    CHECK(*(volatile long *)&pair[0] == 1 + 2 * CONTENDED_STEPS);
    return pass();
}
