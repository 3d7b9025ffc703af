// Threads point %gs at their own data, after they have run sections, and use it inside sections.
//
// expect: elided
// [arch-prctl] build: -DBY_INSTRUCTION=0
// [wrgsbase] build: -DBY_INSTRUCTION=1
#include "check.h"
#include <asm/hwcap2.h>
#include <asm/prctl.h>
#include <sys/auxv.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long areas[2][512];

static void set_gs(void *base) {
    if (BY_INSTRUCTION && getauxval(AT_HWCAP2) & HWCAP2_FSGSBASE)
        __asm__ volatile("wrgsbase %0" : : "r"(base) : "memory");
    else
        CHECK(syscall(SYS_arch_prctl, ARCH_SET_GS, base) == 0);
}

static void check_gs(long *area) {
    void *base;
    CHECK(syscall(SYS_arch_prctl, ARCH_GET_GS, &base) == 0 && base == area);
}

static void *inheritor(void *area) {
    ledger_section(0);
    check_gs(area);
    return NULL;
}

static void worker(long id) {
    ledger_section(id);
    long *area = areas[id];
    set_gs(area);
    for (long step = 0; step < STEPS; step++) {
        pthread_mutex_lock(&lock);
        __asm__ volatile("incq %%gs:0" : : : "cc", "memory");
        pthread_mutex_unlock(&lock);
    }
    join_thread(start_thread(inheritor, area));
    check_gs(area);
    for (long i = 0; i < LENGTH(areas[0]); i++)
        CHECK(area[i] == (i == 0 ? STEPS : 0));
}

int main(void) {
    run_threads(2, worker);
    CHECK(entries_posted() == 4);
    plain_sections();
    return pass();
}
