// What generated statements call. Each operation folds all that it reads into the hash `h`.
#pragma once
#include "world.h"
#include <alloca.h>

#define PARAMETERS uint64_t h, uint64_t k, struct region *r, uint8_t *outer, uint8_t *mine
typedef uint64_t callee(PARAMETERS);

// Hides a value from the compiler, which must then keep an access or call the C library.
#define OPAQUE(value)                                                                              \
    ({                                                                                             \
        register __auto_type hidden = (value);                                                     \
        __asm__("" : "+r"(hidden));                                                                \
        hidden;                                                                                    \
    })

// Only the sign of a comparison is specified.
static inline uint64_t sign(int order) {
    return (order > 0) - (order < 0);
}

typedef uint64_t v16 __attribute__((vector_size(16), aligned(1), may_alias));
typedef uint64_t v32 __attribute__((vector_size(32), aligned(1), may_alias));
typedef uint64_t v64 __attribute__((vector_size(64), aligned(1), may_alias));

#define LOAD_VECTOR(type, place)                                                                   \
    do {                                                                                           \
        type loaded = *(volatile type *)(place);                                                   \
        for (unsigned lane = 0; lane < sizeof loaded / 8; lane++)                                  \
            h = mix(h, loaded[lane]);                                                              \
    } while (0)

#define STORE_VECTOR(type, place, assign)                                                          \
    do {                                                                                           \
        type stored = {0};                                                                         \
        for (unsigned lane = 0; lane < sizeof stored / 8; lane++)                                  \
            stored[lane] = mix(h, lane);                                                           \
        *(type *)(place)assign stored;                                                             \
    } while (0)

// What `vzeroupper` changes.
#define VECTORS                                                                                    \
    "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10",       \
        "xmm11", "xmm12", "xmm13", "xmm14", "xmm15"

// These move 32 and 64 bytes in one instruction whatever the program was compiled for.
static NOINLINE __attribute__((target("avx"))) void move_32(uint8_t *to, const uint8_t *from) {
    __asm__ volatile("vmovdqu (%1), %%ymm0; vmovdqu %%ymm0, (%0); vzeroupper"
                     :
                     : "r"(to), "r"(from)
                     : VECTORS, "memory");
}

static NOINLINE __attribute__((target("avx512bw"))) void
move_masked(uint8_t *to, const uint8_t *from, uint64_t loaded, uint64_t stored) {
    __asm__ volatile("kmovq %2, %%k1; vmovdqu8 (%1), %%zmm0%{%%k1%}%{z%}\n"
                     "kmovq %3, %%k1; vmovdqu8 %%zmm0, (%0)%{%%k1%}; vzeroupper"
                     :
                     : "r"(to), "r"(from), "r"(loaded), "r"(stored)
                     : VECTORS, "k1", "memory");
}

static NOINLINE uint64_t push_nodes(uint64_t h, struct region *r, int count) {
    for (int i = 0; i < count; i++) {
        h = mix(h, i);
        size_t size = h % 90;
        bool zeroed = h >> 63;
        struct node *node = zeroed ? calloc(1, sizeof *node + size) : malloc(sizeof *node + size);
        CHECK(node);
        node->size = size;
        fill(node->bytes, zeroed ? size / 2 : size, h);
        node->next = r->list;
        r->list = node;
        r->length++;
    }
    // An older block of this section, which is no longer the newest.
    struct node *older = r->list->next;
    if (older && older->size > 0)
        older->bytes[h % older->size] += h >> 8;
    return h;
}

// Unlinks from varied depths, so that both old nodes and this section's own are freed.
static NOINLINE uint64_t trim_nodes(uint64_t h, struct region *r, uint64_t kept) {
    while (r->length > kept) {
        struct node **link = &r->list;
        for (uint64_t depth = h % r->length; depth > 0; depth--)
            link = &(*link)->next;
        struct node *node = *link;
        h = digest(mix(h, node->size), node->bytes, node->size);
        *link = node->next;
        r->length--;
        free(node);
    }
    return h;
}

static NOINLINE void resize_node(uint64_t h, struct region *r) {
    if (!r->list)
        return;
    size_t before = r->list->size, size = h % 200;
    struct node *node = realloc(r->list, sizeof *node + size);
    CHECK(node);
    if (size > before)
        fill(node->bytes + before, size - before, h);
    node->size = size;
    r->list = node;
}

static NOINLINE uint64_t walk_nodes(uint64_t h, const struct region *r) {
    for (const struct node *node = r->list; node; node = node->next)
        h = digest(mix(h, node->size), node->bytes, node->size);
    return mix(h, r->length);
}

// Blocks that live and die within the section.
static NOINLINE uint64_t borrow_blocks(uint64_t h, const uint8_t *from, int count, size_t size) {
    uint8_t *blocks[count];
    for (int i = 0; i < count; i++) {
        CHECK(blocks[i] = malloc(size));
        memcpy(blocks[i], from + i, size);
        blocks[h % (i + 1)][i % size] ^= h >> 8;
        h = mix(h, i);
    }
    for (int i = 0; i < count; i++) {
        h = digest(h, blocks[i], size);
        free(blocks[i]);
    }
    return h;
}

static uint64_t descend(uint64_t h, uint8_t *above, int depth, size_t size);

// Uses both ends of a level's block, and the block of the level above it.
static inline __attribute__((always_inline)) uint64_t
use_level(uint64_t h, uint8_t *above, int depth, size_t size, uint8_t *block, size_t length) {
    uint8_t *last = block + length - 16;
    fill(block, 16, h);
    memcpy(last, above, 16);
    *(u32 *)(above + h % 12) += h >> 8;
    h = descend(mix(h, depth), h & 256 ? block : last, depth - 1, size);
    return digest(digest(h, block, 16), last, 16);
}

static NOINLINE uint64_t descend_by_alloca(uint64_t h, uint8_t *above, int depth, size_t size) {
    size_t length = 32 + size + h % 64;
    return use_level(h, above, depth, size, alloca(length), length);
}

// Clang makes room with a move to the stack pointer. That counts as a switch of stacks, and takes
// the real lock, unless the section has been as deep before.
static NOINLINE __attribute__((unused)) void reach_down(void) {
    uint8_t room[PAGE];
    fill(room, 8, 0);
    escape(room);
}

// Takes about `size` bytes of stack a level, which must be well under a page.
static NOINLINE uint64_t descend(uint64_t h, uint8_t *above, int depth, size_t size) {
    if (depth == 0)
        return digest(h, above, 16);
#ifdef __clang__
    reach_down();
#endif
    if (h & 512)
        return descend_by_alloca(h, above, depth, size);
    uint8_t array[32 + size + h % 64];
    return use_level(h, above, depth, size, array, sizeof array);
}
