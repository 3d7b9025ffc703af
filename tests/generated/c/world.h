// The data of a generated program, its locks, and the record that a section leaves.
#pragma once
#include "check.h"

enum { LOCKS = 4, REGIONS = 2 * LOCKS, SMALL = 512, HEAP = 6 * PAGE, BYTES = 36 * PAGE };

struct node {
    struct node *next;
    uint64_t size;
    uint8_t bytes[];
};

// Lock n guards regions 2n and 2n + 1, so that two sections of one lock need not conflict.
struct region {
    uint8_t bytes[BYTES];
    struct {
        uint8_t a, b;
        uint16_t c;
        uint32_t d;
        uint64_t e;
        uint32_t f : 3, g : 14, h : 15;
        uint32_t i;
    } fields;
    uint64_t counts[4];
    // From here on the live run and its replay differ in their pointers.
    uint8_t *heap;
    struct node *list;
    uint64_t length;
    // How many sections have written the region.
    uint64_t version;
} __attribute__((aligned(65536)));

static struct region regions[REGIONS];
static __thread uint8_t thread_bytes[SMALL];

static pthread_mutex_t generated_first = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t generated_second = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t generated_recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_rwlock_t generated_rwlock = PTHREAD_RWLOCK_INITIALIZER;

// The replay takes no lock, so none of it is translated.
static bool live;
#define IF_LIVE(call) (live ? (void)(call) : (void)0)

// A section's place in the serial order of one region.
struct visit {
    struct region *region;
    uint64_t version;
    bool wrote;
};

struct record {
    uint64_t hash;
    struct visit visits[2];
};

typedef uint64_t section(uint64_t k, uint8_t *outer, struct record *record);

// A difference in either argument is a difference in the result.
static inline __attribute__((always_inline)) uint64_t mix(uint64_t h, uint64_t value) {
    h = (h ^ value) * 0x9e3779b97f4a7c15;
    return h ^ h >> 29;
}

typedef uint8_t u8;
typedef uint16_t u16 __attribute__((aligned(1), may_alias));
typedef uint32_t u32 __attribute__((aligned(1), may_alias));
typedef uint64_t u64 __attribute__((aligned(1), may_alias));

static NOINLINE void fill(uint8_t *bytes, size_t size, uint64_t h) {
    size_t at = 0;
    for (; at + 8 <= size; at += 8)
        *(u64 *)(bytes + at) = h = mix(h, at);
    for (; at < size; at++)
        bytes[at] = h = mix(h, at);
}

static NOINLINE uint64_t digest(uint64_t h, const uint8_t *bytes, size_t size) {
    size_t at = 0;
    for (; at + 8 <= size; at += 8)
        h = mix(h, *(const u64 *)(bytes + at));
    for (; at < size; at++)
        h = mix(h, bytes[at]);
    return h;
}
