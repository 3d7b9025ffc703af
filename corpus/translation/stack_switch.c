// A section switches stacks without a system call, as fibre libraries do. The other stack is
// ordinary memory, whose earlier contents a rollback must keep.
//
// expect: elided
#include "check.h"

static struct {
    _Alignas(16) long stack[2048];
    long count;
} fibre;

// Increments the word at `top` through the stack pointer, and calls `function` on the stack below.
__attribute__((naked)) static void call_on_stack(long *top, void (*function)(void)) {
    __asm__("push %rbp\n"
            "mov %rsp, %rbp\n"
            "mov %rdi, %rsp\n"
            "incq (%rsp)\n"
            "call *%rsi\n"
            "leave\n"
            "ret");
}

static void nothing(void) {}

int main(void) {
    for (long step = 1; step <= 200; step++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        call_on_stack(&fibre.count, step % 2 ? force_fallback : nothing);
        pthread_mutex_unlock(lock);
        CHECK(fibre.count == step);
    }
    plain_sections();
    return pass();
}
