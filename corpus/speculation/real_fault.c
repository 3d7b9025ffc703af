// The handler of a real fault in a section sees the original instruction address, the registers and
// all earlier stores, and can repair the fault and resume.
//
// expect: elided
#include "check.h"

enum { MARKER = 0x1234567, ROUNDS = 20 };

extern char faulting_store[], faulting_load[];
static long *page, earlier_store, faults;
static char *expected_instruction;

__attribute__((naked)) static void store_marker(long *address) {
    __asm__("mov $0x1234567, %eax\n"
            "faulting_store: mov %rax, (%rdi)\n"
            "ret");
}

__attribute__((naked)) static void load_with_marker(long *address) {
    __asm__("mov $0x1234567, %eax\n"
            "faulting_load: mov (%rdi), %rcx\n"
            "ret");
}

static void on_fault(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(info->si_addr == page && info->si_code == SEGV_ACCERR);
    CHECK(registers[REG_RIP] == (greg_t)expected_instruction);
    CHECK(registers[REG_RAX] == MARKER && registers[REG_RDI] == (greg_t)page);
    POKE(faults, faults + 1);
    CHECK(PEEK(earlier_store) == faults);
    CHECK(mprotect(page, PAGE, PROT_READ | PROT_WRITE) == 0);
}

int main(void) {
    page = map_pages(1, PROT_NONE);
    handle_signal(SIGSEGV, on_fault, 0);
    for (long round = 1; round <= ROUNDS; round++) {
        // A buffered store to a readable page would fault only when it is written back.
        bool storing = round % 2;
        CHECK(mprotect(page, PAGE, storing ? PROT_READ : PROT_NONE) == 0);
        expected_instruction = storing ? faulting_store : faulting_load;
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        POKE(earlier_store, earlier_store + 1);
        (storing ? store_marker : load_with_marker)(page);
        pthread_mutex_unlock(lock);
        CHECK(PEEK(faults) == round && *page == MARKER);
    }
    plain_sections();
    return pass();
}
