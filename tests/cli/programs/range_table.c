// The table of sle-run.h as its callers see it. It compiles as C and as C++, and is linked with a
// second copy of the header.
#include "check.h"

#include "../../../include/sle-run.h"

static char memory[SLE_RUN_MOST_RANGES + 1][8];

static void check_empty(void) {
    for (long i = 0; i < SLE_RUN_MOST_RANGES; i++)
        CHECK(sle_run_private_ranges[i].start == 0 && sle_run_private_ranges[i].end == 0);
}

static void mark_and_unmark(long id) {
    for (long step = 0; step < 10 * STEPS; step++) {
        CHECK(sle_run_mark_private(memory[id], 1 + id));
        long found = 0;
        for (long i = 0; i < SLE_RUN_MOST_RANGES; i++) {
            struct sle_run_range *range = &sle_run_private_ranges[i];
            if (PEEK(range->start) == (uintptr_t)memory[id])
                found += PEEK(range->end) == (uintptr_t)memory[id] + 1 + id;
        }
        CHECK(found == 1 && sle_run_unmark_private(memory[id]));
    }
}

int main(void) {
    CHECK(!sle_run_mark_private(NULL, PAGE) && !sle_run_mark_private(memory, 0));
    CHECK(!sle_run_mark_private(memory, SIZE_MAX));
    CHECK(!sle_run_unmark_private(NULL) && !sle_run_unmark_private(memory));
    check_empty();

    for (long i = 0; i < LENGTH(memory); i++)
        CHECK(sle_run_mark_private(memory[i], sizeof *memory) == (i < SLE_RUN_MOST_RANGES));
    for (long i = 0; i < LENGTH(memory); i++)
        CHECK(sle_run_unmark_private(memory[i]) == (i < SLE_RUN_MOST_RANGES));
    check_empty();

    run_threads(THREADS, mark_and_unmark);
    check_empty();
    return pass();
}
