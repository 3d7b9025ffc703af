// A rollback empties the x87 register stack. Eight values left behind would turn results into NaN.
//
// expect: elided
#include "check.h"

int main(void) {
    for (long step = 0; step < 100; step++) {
        long double sum;
        long call = SYS_getppid;
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        __asm__ volatile("fld1\n"
                         "fld1\n"
                         "syscall\n"
                         "faddp"
                         : "=t"(sum), "+a"(call)
                         :
                         : "rcx", "r11", "st(7)");
        pthread_mutex_unlock(lock);
        CHECK(sum == 2);
    }
    plain_sections();
    return pass();
}
