// An `mprotect` that fails at a hole has still changed the pages before it.
#include "check.h"

// Writes a function that returns `result`.
static void write_function(unsigned char *code, int result) {
    enum { MOV_EAX = 0xb8, RET = 0xc3 };
    code[0] = MOV_EAX;
    memcpy(code + 1, &result, sizeof result);
    code[1 + sizeof result] = RET;
    escape(code);
}

int main(void) {
    unsigned char *code = map_pages(2, PROT_READ | PROT_WRITE);
    int (*function)(void) = (int (*)(void))code;
    write_function(code, 1);
    CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0 && function() == 1);
    CHECK(munmap(code + PAGE, PAGE) == 0);
    CHECK(mprotect(code, 2 * PAGE, PROT_READ | PROT_WRITE | PROT_EXEC) == -1 && errno == ENOMEM);
    for (int result = 2; result < 4; result++) {
        write_function(code, result);
        CHECK(function() == result);
    }
    return pass();
}
