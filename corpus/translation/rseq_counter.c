// A restartable sequence is aborted by a signal or by another thread on its core, so a plain load and
// store in one lose no update.
//
// [pie] build: -fpie -pie
// [fixed] build: -no-pie
#include "check.h"
#include <sys/rseq.h>
#include <sys/time.h>

enum { LEAST_ABORTS = 20 };

long total;
static long added, aborts;

static NOINLINE bool try_to_add(void) {
    struct rseq *area = (struct rseq *)((char *)__builtin_thread_pointer() + __rseq_offset);
    __asm__ goto(".pushsection .data; .balign 32\n"
                 "3: .long 0, 0; .quad 1f, 2f - 1f, 4f\n"
                 ".popsection\n"
                 "   lea 3b(%%rip), %%rax\n"
                 "   mov %%rax, %0\n"
                 "1: mov total(%%rip), %%rax\n"
                 "   mov $2000, %%ecx\n"
                 "5: dec %%ecx; jnz 5b\n"
                 "   inc %%rax\n"
                 "   mov %%rax, total(%%rip)\n"
                 "2: .pushsection .text.aborts, \"ax\"\n"
                 "   .long %c1\n"
                 "4: jmp %l[aborted]\n"
                 ".popsection"
                 :
                 : "m"(area->rseq_cs), "i"(RSEQ_SIG)
                 : "rax", "rcx", "cc", "memory"
                 : aborted);
    __atomic_fetch_add(&added, 1, __ATOMIC_RELAXED);
    return true;
aborted:
    __atomic_fetch_add(&aborts, 1, __ATOMIC_RELAXED);
    return false;
}

static void add_in_handler(int number, siginfo_t *info, void *context) {
    try_to_add();
}

static void worker(long id) {
    for (long step = 0; step < STEPS || PEEK(aborts) < LEAST_ABORTS; step++)
        try_to_add();
}

int main(void) {
    if (__rseq_size == 0)
        return pass();
    stay_on_one_core();
    handle_signal(SIGALRM, add_in_handler, SA_RESTART);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL) == 0);
    run_threads(2, worker);
    signal(SIGALRM, SIG_IGN);
    CHECK(total == added);
    return pass();
}
