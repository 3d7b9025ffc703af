// libc's vector string routines, which read past their operands, see a section's own stores.
//
// build: -fno-builtin
// expect: elided
#include "mirror.h"

static uint64_t edit(uint8_t *middle, uint64_t random) {
    char *text = (char *)middle - random % 200;
    size_t length = (random >> 8) % 300;
    memset(text, 'a' + random % 26, length);
    text[length / 2] = '!';
    text[length] = '\0';
    memmove(text + (random >> 20) % 8, text, length / 3);
    char *copy = strcpy((char *)middle + 512, text);
    CHECK(strcmp(copy, text) == 0 && memcmp(copy, text, length) == 0);
    return strlen(copy) * 512 + (strchrnul(text, '!') - text);
}

int main(void) {
    check_against_mirror(edit);
    return pass();
}
