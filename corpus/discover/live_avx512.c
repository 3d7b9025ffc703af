// The last vector register and a mask register are live across a lock's two instructions. The
// section names neither, but loads a vector and works densely on a page.
#include "check.h"

static int word;
static long *page;

// Returns zero unless one of those registers has changed.
__asm__(".text\n"
        "section: vpternlogd $0xff, %zmm31, %zmm31, %zmm31; kxnorw %k1, %k1, %k1\n"
        "1:  mov $1, %eax\n"
        "    xchg %eax, (%rdi)\n"
        "    test %eax, %eax; jnz 1b\n"
        "    vpaddq (%rsi), %ymm0, %ymm0; mov $2048, %ecx\n"
        "2:  movzbl %cl, %edx; mov (%rsi, %rdx, 8), %rax; inc %rax; mov %rax, (%rsi, %rdx, 8)\n"
        "    dec %ecx; jnz 2b\n"
        "    movl $0, (%rdi)\n"
        "    vptestmd %zmm31, %zmm31, %k2{%k1}; kmovw %k2, %eax; xor $0xffff, %eax\n"
        "    vzeroupper; ret");
long section(int *word, long *page);

static void *run_sections(void *count) {
    for (long i = 0; i < (long)count; i++)
        CHECK(section(&word, page) == 0);
    return NULL;
}

int main(void) {
    page = map_pages(1, PROT_READ | PROT_WRITE);
    POKE(word, 1);
    pthread_t waiter = start_thread(run_sections, (void *)1);
    usleep(20000);
    POKE(word, 0);
    join_thread(waiter);
    run_sections((void *)STEPS);
    CHECK(page[0] == 8 * (1 + STEPS));
    return pass();
}
