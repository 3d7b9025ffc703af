// Each kind of instruction that a translator rewrites faults with its own address and registers, and
// goes on correctly once the handler has mended the cause.
//
// [pie] build: -fpie -pie
// [fixed] build: -no-pie
#include "check.h"
#include <setjmp.h>
#include <ucontext.h>

// Each case runs with rcx, rsi, rdi and r11 holding marks, and faults at its label.
#define CASE(name, before, instruction, after)                                                     \
    __asm__(".text\n" #name ": mov %rdi, %rax; mov %rsp, %rdx\n"                                   \
            "mov $1, %ecx; mov $2, %esi; mov $3, %edi; mov $4, %r11d\n" before "\n" #name          \
            "_at: " instruction "\n" #name "_after: " after "\n"                                   \
            "mov %rdx, %rsp; ret");                                                                \
    extern char name##_at[], name##_after[];                                                       \
    void name(void *argument)

char guarded[2 * PAGE] __attribute__((aligned(PAGE)));
__asm__(".text\nleaf: ret");
extern char leaf[];

CASE(relative_update, "", "incq guarded(%rip)", "");
CASE(call_through_memory, "", "call *guarded + 8(%rip)", "");
CASE(jump_through_memory, "call 1f; jmp 2f; 1:", "jmp *8(%rax)", "2:");
CASE(call_without_stack, "lea 4096(%rax), %rsp", "call leaf", "");
CASE(indirect_call_without_stack, "lea 4096(%rax), %rsp; lea leaf(%rip), %rax", "call *%rax", "");
CASE(return_without_stack, "lea 16(%rax), %rsp", "ret", "");
CASE(undefined, "", "ud2", "");
CASE(division, "xor %r8d, %r8d", "div %r8b", "");
CASE(breakpoint, "", "int3", "");
CASE(call_into_data, "", "call *%rax", "");

static struct {
    int signal;
    char *rip, *address, *resume;
} expected;
static long faults;

static void on_fault(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(number == expected.signal && (char *)registers[REG_RIP] == expected.rip);
    CHECK(info->si_addr == expected.address);
    CHECK(registers[REG_RCX] == 1 && registers[REG_RSI] == 2);
    CHECK(registers[REG_RDI] == 3 && registers[REG_R11] == 4);
    CHECK(!(registers[REG_EFL] & 1 << 8));
    CHECK(mprotect(guarded, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC) == 0);
    if (expected.resume)
        registers[REG_RIP] = (greg_t)expected.resume;
    faults++;
}

static void expect(void (*run)(void *), int signal, char *rip, char *address, char *resume) {
    long before = faults;
    expected = (__typeof__(expected)){signal, rip, address, resume};
    CHECK(mprotect(guarded, PAGE, PROT_NONE) == 0);
    run(guarded);
    CHECK(faults == before + 1);
}

int main(void) {
    stack_t stack = {.ss_sp = map_pages(32, PROT_READ | PROT_WRITE), .ss_size = 32 * PAGE};
    CHECK(sigaltstack(&stack, NULL) == 0);
    for (int *number = (int[]){SIGSEGV, SIGILL, SIGFPE, SIGTRAP, 0}; *number; number++)
        handle_signal(*number, on_fault, SA_ONSTACK);
    ((char **)guarded)[1] = leaf;
    ((char **)guarded)[2] = return_without_stack_after;
    for (int round = 0; round < 3; round++) {
        *(long *)guarded = 0xc2;
        expect(relative_update, SIGSEGV, relative_update_at, guarded, NULL);
        CHECK(*(long *)guarded == 0xc3);
        expect(call_through_memory, SIGSEGV, call_through_memory_at, guarded + 8, NULL);
        expect(jump_through_memory, SIGSEGV, jump_through_memory_at, guarded + 8, NULL);
        expect(call_without_stack, SIGSEGV, call_without_stack_at, guarded + PAGE - 8, NULL);
        expect(indirect_call_without_stack, SIGSEGV, indirect_call_without_stack_at,
               guarded + PAGE - 8, NULL);
        expect(return_without_stack, SIGSEGV, return_without_stack_at, guarded + 16, NULL);
        expect(undefined, SIGILL, undefined_at, undefined_at, undefined_after);
        expect(division, SIGFPE, division_at, division_at, division_after);
        expect(breakpoint, SIGTRAP, breakpoint_after, NULL, NULL);
        // The update left a `ret` there.
        expect(call_into_data, SIGSEGV, guarded, guarded, NULL);
    }
    return pass();
}
