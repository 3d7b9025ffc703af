// String instructions run backwards under the direction flag, and a rollback clears the flag.
//
// expect: elided
#include "mirror.h"

static uint64_t move_backwards(uint8_t *middle, uint64_t random) {
    uint8_t *to = middle + random % 64, *from = middle + (random >> 8) % 64;
    uint64_t count = (random >> 16) % 40;
    __asm__ volatile("std\n"
                     "rep movsw\n"
                     "cld"
                     : "+D"(to), "+S"(from), "+c"(count)
                     :
                     : "memory");
    return (to - middle) * 256 + (from - middle);
}

static uint64_t fall_back_with_flag_set(uint8_t *middle, uint64_t random) {
    uint8_t *to = middle;
    uint64_t count = 16, call = SYS_getppid;
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(random) : "memory");
    __asm__ volatile("std\n"
                     "syscall\n"
                     "cld"
                     : "+a"(call)
                     :
                     : "rcx", "r11");
    return to - middle;
}

int main(void) {
    check_against_mirror(move_backwards);
    check_against_mirror(fall_back_with_flag_set);
    plain_sections();
    return pass();
}
