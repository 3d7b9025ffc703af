// Parks a thread in a signal handler at a chosen instruction of a lock call, by single-stepping.
#pragma once
#include "target.h"

enum { TRAP_FLAG = 0x100 };
static bool (*is_parking_place)(uintptr_t instruction);
static int parked, may_go_on;

static void on_step(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (is_parking_place(registers[REG_RIP])) {
        registers[REG_EFL] &= ~TRAP_FLAG;
        POKE(parked, 1);
        while (!PEEK(may_go_on))
            nap();
    }
}

static NOINLINE void start_stepping(void) {
    __asm__ volatile("pushf; orl %0, (%%rsp); popf" : : "i"(TRAP_FLAG) : "memory");
}

static void *step_through_lock(void *unused) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    start_stepping();
    CHECK(pthread_mutex_lock(&lock) == 0);
    CHECK(PEEK(parked) && pthread_mutex_trylock(&lock) == EBUSY);
    CHECK(pthread_mutex_unlock(&lock) == 0);
    return NULL;
}

// `on_step` must be the handler of SIGTRAP.
static inline pthread_t park_thread(bool (*place)(uintptr_t instruction)) {
    is_parking_place = place;
    pthread_t thread = start_thread(step_through_lock, NULL);
    AWAIT(PEEK(parked));
    return thread;
}
