// A handler emulates a faulting instruction in a section by editing registers in its context.
//
// expect: elided
#include "check.h"

extern char emulated[], after_emulated[];

__attribute__((naked)) static long load(long *address, long answer) {
    __asm__("emulated: mov (%rdi), %rax\n"
            "after_emulated: ret");
}

static void emulate(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(registers[REG_RIP] == (greg_t)emulated);
    registers[REG_RAX] = registers[REG_RSI];
    registers[REG_RIP] = (greg_t)after_emulated;
}

static void section(long step) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock);
    post_entry(step);
    if (step % 32 == 0)
        CHECK(load(NULL, step) == step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    handle_signal(SIGSEGV, emulate, 0);
    check_exclusion(section);
    plain_sections();
    return pass();
}
