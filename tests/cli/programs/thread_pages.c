// Two threads each write densely to memory of their own: a caller's "frame", a thread-"local"
// variable, an OpenMP "threadprivate" one, or a "fresh" heap block for each section.
#include "dense.h"

#define ON_PAGES __attribute__((aligned(PAGE)))

static __thread struct cell local[CELLS] ON_PAGES;
static struct cell threadprivate[CELLS] ON_PAGES;
#pragma omp threadprivate(threadprivate)

static void work(const char *memory) {
    struct cell frame[CELLS] ON_PAGES = {0};
    bool fresh = !strcmp(memory, "fresh");
    struct cell *cells = !strcmp(memory, "frame") ? frame : !strcmp(memory, "local") ? local : threadprivate;
    for (long i = 1; i <= SECTIONS; i++) {
        // No block is freed, so that each is at a new address.
        if (fresh)
            cells = new_buffer();
        stir_in_section(cells);
        check_stirred(cells, fresh ? 1 : i);
    }
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
#pragma omp parallel num_threads(2)
    work(argv[1]);
    return pass();
}
