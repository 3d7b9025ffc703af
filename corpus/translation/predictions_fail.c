// Returns and indirect calls go where they are aimed, not where their trace expected, and a frame
// that was the section's own when its code was translated may be a caller's the next time.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long total;

static NOINLINE long twice(long value) {
    return 2 * value;
}

static NOINLINE long negated(long value) {
    return -value;
}

static long (*volatile operation)(long) = twice;

// Returns one, or two by returning past the instruction that follows the call if `skips`.
long return_address_moves(long skips);
__asm__(".text\n"
        "return_address_moves:\n"
        "   mov $2, %eax\n"
        "   call 1f\n"
        "   dec %eax\n"
        "   ret\n"
        "1: lea (%rdi,%rdi), %rdi\n"
        "   add %rdi, (%rsp)\n"
        "   ret\n");

static NOINLINE void lock_in_callee(void) {
    volatile char room[512];
    room[0] = 0;
    pthread_mutex_lock(&lock);
    escape((void *)room);
}

// Its frame is the section's own unless the lock was taken further down.
static NOINLINE long use_frame(long step) {
    volatile long words[4] = {step, step + 1, step + 2, step + 3};
    return operation(words[step % 4]) + return_address_moves(step % 3 == 2);
}

int main(void) {
    long expected = 0;
    for (long step = 0; step < 2 * SOLO_STEPS; step++) {
        operation = step % 7 == 6 ? negated : twice;
        step % 5 == 4 ? lock_in_callee() : (void)pthread_mutex_lock(&lock);
        total += use_frame(step);
        pthread_mutex_unlock(&lock);
        expected += (step % 7 == 6 ? -1 : 2) * (step + step % 4) + (step % 3 == 2 ? 2 : 1);
        CHECK(total == expected);
    }
    return pass();
}
