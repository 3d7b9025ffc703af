// A rollback restores MXCSR, with its sticky flags, and the x87 control word; a commit keeps them.
//
// expect: elided
#include "check.h"
#include <fpu_control.h>
#include <xmmintrin.h>

static volatile double one = 1, three = 3, third;

static fpu_control_t x87_control(void) {
    fpu_control_t control;
    _FPU_GETCW(control);
    return control;
}

static void toggle_rounding(bool fall_back) {
    unsigned sse = _mm_getcsr() ^ _MM_ROUND_UP;
    fpu_control_t x87 = x87_control() ^ _FPU_RC_UP;
    pthread_mutex_t *lock = fresh_mutex();
    pthread_mutex_lock(lock);
    _mm_setcsr(_mm_getcsr() ^ _MM_ROUND_UP);
    fpu_control_t toggled = x87_control() ^ _FPU_RC_UP;
    _FPU_SETCW(toggled);
    if (fall_back)
        force_fallback();
    pthread_mutex_unlock(lock);
    CHECK(_mm_getcsr() == sse && x87_control() == x87);
}

static void raise_inexact(bool fall_back) {
    pthread_mutex_t *lock = fresh_mutex();
    _MM_SET_EXCEPTION_STATE(0);
    pthread_mutex_lock(lock);
    unsigned on_entry = _MM_GET_EXCEPTION_STATE();
    third = one / three;
    if (fall_back)
        force_fallback();
    pthread_mutex_unlock(lock);
    CHECK(on_entry == 0 && _MM_GET_EXCEPTION_STATE() == _MM_EXCEPT_INEXACT);
}

int main(void) {
    for (long step = 0; step < 100; step++) {
        toggle_rounding(step % 3);
        raise_inexact(step % 3);
    }
    plain_sections();
    return pass();
}
