// A signal at any instruction of a loop of calls, returns, indirect branches and far operands finds
// an original address, and the registers, flags and stack that belong to it.
#include "check.h"
#include <semaphore.h>
#include <ucontext.h>

enum { SIGNALS = 1500, CARRY = 1, DIRECTION = 1 << 10, TRAP = 1 << 8 };

// Each register holds its own number times 0x01010101, and the carry flag is set, throughout.
// Between `callee` and `callee_end` the stack is one return address deeper.
__asm__(".text\n"
        "spin: push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
        "    mov %rsp, loop_stack(%rip)\n"
        "    .set n, 0\n"
        "    .irp r, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx\n"
        "    mov $0x01010101 * (n + 1), %\\r\n"
        "    .set n, n + 1\n"
        "    .endr\n"
        "    stc\n"
        "loop_start: call callee\n"
        "first_return: call *callee_pointer(%rip)\n"
        "second_return: jmp *onward_pointer(%rip)\n"
        "onward: notq scratch(%rip)\n"
        "    std\n"
        "backwards: cld\n"
        "    jmp *next_round(%rip)\n"
        "callee: notb scratch(%rip)\n"
        "    ret\n"
        "callee_end:\n"
        "spin_end: pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret\n"
        ".data\n"
        "callee_pointer: .quad callee\n"
        "onward_pointer: .quad onward\n"
        "next_round: .quad loop_start\n"
        "loop_stack: .quad 0\n"
        "scratch: .quad 0\n"
        ".text");

extern char loop_start[], first_return[], second_return[], backwards[], callee[], callee_end[];
extern char spin_end[], *next_round, **loop_stack;
void spin(void);

static sem_t handled;
static pthread_t spinner;
static long in_loop, in_callee;

static void check_state(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    char *rip = (char *)registers[REG_RIP], **rsp = (char **)registers[REG_RSP];
    if (in_loop > 0 || (loop_start <= rip && rip < callee_end)) {
        CHECK(loop_start <= rip && rip < callee_end);
        for (int i = REG_R8; i <= REG_RCX; i++)
            CHECK(registers[i] == 0x01010101 * (i + 1));
        CHECK((registers[REG_EFL] & (CARRY | TRAP)) == CARRY);
        CHECK(!(registers[REG_EFL] & DIRECTION) == (rip != backwards));
        CHECK(rsp == loop_stack - (rip >= callee));
        CHECK(rip < callee || *rsp == first_return || *rsp == second_return);
        in_callee += rip >= callee;
        POKE(in_loop, in_loop + 1);
    }
    sem_post(&handled);
}

static void *send_signals(void *unused) {
    for (long i = 0; PEEK(in_loop) < SIGNALS; i++) {
        dawdle(scramble(i) % 300);
        CHECK(pthread_kill(spinner, SIGUSR1) == 0);
        CHECK(sem_wait(&handled) == 0);
    }
    POKE(next_round, spin_end);
    return NULL;
}

int main(void) {
    sem_init(&handled, 0, 0);
    spinner = pthread_self();
    handle_signal(SIGUSR1, check_state, 0);
    pthread_t sender = start_thread(send_signals, NULL);
    spin();
    join_thread(sender);
    return pass();
}
