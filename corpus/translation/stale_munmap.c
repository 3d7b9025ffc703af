// A section runs the new code after a file's executable mapping is unmapped and replaced, or mapped
// over.
//
// expect: elided
#include "stale.h"

static int file_returning(int32_t value) {
    char code[PAGE] = {0};
    emit_return(code, value);
    int file = memfd_create("code", 0);
    CHECK(write(file, code, PAGE) == PAGE);
    return file;
}

int main(void) {
    void *place = map_pages(1, PROT_NONE);
    for (int round = 0; round < 10; round++) {
        int file = file_returning(round);
        if (round % 2)
            CHECK(munmap(place, PAGE) == 0);
        CHECK(mmap(place, PAGE, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_FIXED, file, 0) == place);
        close(file);
        check_result_in_sections(place, round);
    }
    plain_sections();
    return pass();
}
