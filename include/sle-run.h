/* Marks memory as private to one thread at a time, for programs that run under sle-run.
 *
 * A critical section that writes densely to marked pages works on copies of them instead of logging
 * each access, so it can be elided even where it would overflow the logs. A mark does for one range
 * what --private-heap does for the whole heap.
 *
 *     void *buffer = aligned_alloc(4096, size);
 *     sle_run_mark_private(buffer, size);
 *     ...
 *     sle_run_unmark_private(buffer);
 *     free(buffer);
 *
 * The promise: while a section writes to marked pages, no other thread reads them without holding
 * that section's lock. Their stores are published out of order, so such a reader could see a
 * state that the program never made. Any other sharing stays exact.
 *
 * Only whole 4096-byte pages inside a range count, and 64 ranges can be marked at once. Both
 * functions are thread-safe and lock-free. Without sle-run they fill in a table that nothing reads.
 *
 * There is nothing to link, and any number of C or C++ files may include this one. sle-run finds the
 * table by name in the main executable, so include this file there even if only a shared library
 * marks. If the executable is to be stripped, link it with
 * -Wl,--export-dynamic-symbol=sle_run_private_ranges.
 */
#ifndef SLE_RUN_H
#define SLE_RUN_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { SLE_RUN_MOST_RANGES = 64 };

/* All zeros when unused. While `end` changes, `start` is UINTPTR_MAX, which no page lies above. */
struct sle_run_range {
    uintptr_t start, end;
};

extern struct sle_run_range sle_run_private_ranges[SLE_RUN_MOST_RANGES];
__attribute__((weak, used, visibility("default"))) struct sle_run_range
    sle_run_private_ranges[SLE_RUN_MOST_RANGES];

/* Not for callers: gives the first range that starts at `old_start` new bounds, if there is one. */
static __inline__ int sle_run_replace_range_(uintptr_t old_start, uintptr_t start, uintptr_t end) {
    int i;
    for (i = 0; i < SLE_RUN_MOST_RANGES; i++) {
        struct sle_run_range *range = &sle_run_private_ranges[i];
        uintptr_t found = __atomic_load_n(&range->start, __ATOMIC_RELAXED);
        if (found == old_start && __atomic_compare_exchange_n(&range->start, &found, UINTPTR_MAX, 0,
                                                              __ATOMIC_ACQUIRE, __ATOMIC_RELAXED)) {
            __atomic_store_n(&range->end, end, __ATOMIC_RELEASE);
            __atomic_store_n(&range->start, start, __ATOMIC_RELEASE);
            return 1;
        }
    }
    return 0;
}

/* Marks `size` bytes at `address`. Returns 0 if the table is full, or the range is empty, null or
 * wraps round; that costs only speed. */
static __inline__ int sle_run_mark_private(void *address, size_t size) {
    uintptr_t start = (uintptr_t)address, end = start + size;
    return start != 0 && start < end && sle_run_replace_range_(0, start, end);
}

/* Removes one mark that was made with this `address`. Returns 0 if there is none. */
static __inline__ int sle_run_unmark_private(void *address) {
    uintptr_t start = (uintptr_t)address;
    return start != 0 && start != UINTPTR_MAX && sle_run_replace_range_(start, 0, 0);
}

#ifdef __cplusplus
}
#endif

#endif
