// Each section does things that would show if they were done twice, and then one more that a run
// ahead has to survive: a fault or an endless loop that its dropped stores lead to.
#include "check.h"
#include <malloc.h>
#include <xmmintrin.h>

enum { SECTIONS = 2000 };

static pthread_mutex_t ahead_lock = PTHREAD_MUTEX_INITIALIZER;
static long plain, atomic, *volatile pointer;
static volatile bool flag;
static __thread long local;
static char text[PAGE];

static NOINLINE void section(long step, long *in_caller) {
    volatile long in_frame = step;
    unsigned control = _mm_getcsr();
    pthread_mutex_lock(&ahead_lock);
    CHECK(_mm_getcsr() == control);
    _mm_setcsr(control ^ _MM_ROUND_UP);
    plain++, local++, in_frame++, ++*in_caller;
    __atomic_fetch_add(&atomic, 1, __ATOMIC_SEQ_CST);
    CHECK(text[PAGE - 1] == (char)step);
    char *to = text;
    size_t count = sizeof text;
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(step + 1) : "memory");
    long *block = malloc(sizeof *block);
    pointer = block, flag = true;
    if (step % 100 == 98)
        *pointer = 1;
    while (step % 100 == 99 && !flag)
        ;
    pointer = NULL, flag = false;
    free(block);
    pthread_mutex_unlock(&ahead_lock);
    CHECK(in_frame == step + 1);
}

int main(void) {
    long in_caller = 0;
    section(0, &in_caller);
    size_t allocated = mallinfo2().uordblks;
    for (long step = 1; step < SECTIONS; step++)
        section(step, &in_caller);
    CHECK(plain == SECTIONS && atomic == SECTIONS && local == SECTIONS && in_caller == SECTIONS);
    CHECK(mallinfo2().uordblks == allocated);
    return pass();
}
