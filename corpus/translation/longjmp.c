// longjmp moves within a section, and out of the frame that began it.
//
// expect: elided
#include "check.h"
#include <setjmp.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static NOINLINE void post_and_jump(long step, jmp_buf target) {
    post_entry(step);
    longjmp(target, 1);
}

static NOINLINE void lock_and_jump(long step, jmp_buf target) {
    pthread_mutex_lock(&lock);
    post_and_jump(step, target);
}

static void jump_within(long step) {
    jmp_buf target;
    pthread_mutex_lock(&lock);
    if (setjmp(target) == 0)
        post_and_jump(step, target);
    pthread_mutex_unlock(&lock);
}

static void jump_above(long step) {
    jmp_buf target;
    if (setjmp(target) == 0)
        lock_and_jump(step, target);
    audit_entry(step);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    check_exclusion(jump_within);
    check_exclusion(jump_above);
    plain_sections();
    return pass();
}
