// Registers, flags, the red zone and whole vector registers are live across a lock's two instructions,
// and the section changes them all. Two such locks nest.
#include "check.h"

static int word, inner;
static long total;

// Returns zero unless something has been lost or done twice.
__asm__(".text\n"
        "section: mov $1, %ecx; mov $2, %r10d; mov $3, %r11d; movq $4, -8(%rsp); movq $5, -128(%rsp)\n"
        "    vpcmpeqd %ymm9, %ymm9, %ymm9; vmovdqa %ymm9, %ymm15\n"
        "1:  mov $1, %eax; stc\n"
        "    xchg %eax, (%rdi)\n"
        "    adc %r8, %r8; test %eax, %eax; jnz 1b\n"
        "    inc %ecx; inc %r10; inc %r11; incq -8(%rsp); incq -128(%rsp); incq (%rdx)\n"
        "    vpaddq %ymm15, %ymm9, %ymm9\n"
        "2:  mov $1, %eax\n"
        "    xchg %eax, (%rsi)\n"
        "    test %eax, %eax; jnz 2b\n"
        "    incq (%rdx); movl $0, (%rsi)\n"
        "    stc\n"
        "    movl $0, (%rdi)\n"
        "    adc %r10, %rcx; add %r11, %rcx; add -8(%rsp), %rcx; add -128(%rsp), %rcx\n"
        "    vextracti128 $1, %ymm9, %xmm0; vpaddq %xmm9, %xmm0, %xmm0; vmovq %xmm0, %rax\n"
        "    and $1, %r8d; add %r8, %rax; lea -18(%rax, %rcx), %rax; vzeroupper; ret");
long section(int *word, int *inner, long *total);

static void *run_sections(void *count) {
    for (long i = 0; i < (long)count; i++)
        CHECK(section(&word, &inner, &total) == 0);
    return NULL;
}

int main(void) {
    for (int *held = &word; held; held = held == &word ? &inner : NULL) {
        POKE(*held, 1);
        pthread_t waiter = start_thread(run_sections, (void *)1);
        usleep(20000);
        POKE(*held, 0);
        join_thread(waiter);
    }
    pthread_t other = start_thread(run_sections, (void *)STEPS);
    run_sections((void *)STEPS);
    join_thread(other);
    CHECK(total == 2 * (2 + 2 * STEPS));
    return pass();
}
