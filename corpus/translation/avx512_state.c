// All 32 vector registers and the mask registers survive the translator, which runs between blocks
// that it has not seen, and the barriers around loads and stores.
//
// expect: elided
#include "check.h"

struct state {
    uint8_t vectors[32][64];
    uint64_t masks[8];
};

#define VECTORS                                                                                    \
    "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31"
#define MASKS "0,1,2,3,4,5,6,7"

// Loads every register, crosses a direct and an indirect branch, and stores every register.
__attribute__((naked)) static void copy_state(struct state *to, const struct state *from) {
    __asm__("   .irp n, " VECTORS "\n"
            "   vmovdqu64 64*\\n(%rsi), %zmm\\n\n"
            "   .endr\n"
            "   .irp n, " MASKS "\n"
            "   kmovq 2048+8*\\n(%rsi), %k\\n\n"
            "   .endr\n"
            "   test %rdi, %rdi\n"
            "   jnz 1f\n"
            "   ud2\n"
            "1: lea 2f(%rip), %rax\n"
            "   jmp *%rax\n"
            "2: .irp n, " VECTORS "\n"
            "   vmovdqu64 %zmm\\n, 64*\\n(%rdi)\n"
            "   .endr\n"
            "   .irp n, " MASKS "\n"
            "   kmovq %k\\n, 2048+8*\\n(%rdi)\n"
            "   .endr\n"
            "   vzeroupper\n"
            "   ret");
}

int main(void) {
    static struct state from, to;
    bool supported = __builtin_cpu_supports("avx512bw");
    for (long step = 0; supported && step < 50; step++) {
        for (size_t i = 0; i < sizeof from; i++)
            ((uint8_t *)&from)[i] = scramble(step + i);
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        copy_state(&to, &from);
        pthread_mutex_unlock(lock);
        CHECK(memcmp(&to, &from, sizeof to) == 0);
    }
    plain_sections();
    return pass();
}
