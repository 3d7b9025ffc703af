// Two threads each write densely to a buffer of their own. The argument says how it is marked:
// "plain", "marked", "unmarked" again, or "partly", which leaves no whole page inside a range.
#include "dense.h"

#include "../../../include/sle-run.h"

static const char *marking;

static void work(long id) {
    (void)id;
    struct cell *cells = new_buffer();
    if (!strcmp(marking, "marked") || !strcmp(marking, "unmarked"))
        CHECK(sle_run_mark_private(cells, BUFFER_BYTES));
    if (!strcmp(marking, "unmarked"))
        CHECK(sle_run_unmark_private(cells));
    if (!strcmp(marking, "partly")) {
        for (long offset = 0; offset < BUFFER_BYTES; offset += PAGE)
            CHECK(sle_run_mark_private((char *)cells + offset + id, PAGE - 1));
    }
    for (long i = 1; i <= SECTIONS; i++) {
        stir_in_section(cells);
        check_stirred(cells, i);
    }
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    marking = argv[1];
    run_threads(2, work);
    return pass();
}
