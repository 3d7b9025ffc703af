// A masked store leaves alone the lanes that another thread updates without the lock, and the lanes
// that lie in an inaccessible page.
//
// expect: elided
#include "check.h"
#include <immintrin.h>

// Lanes 0 and 2 are under the lock, lane 1 is under none, and the rest are past the mapping's end.
static int *lanes;
static long finished;

__attribute__((target("avx2"))) static void add_by_vector(void) {
    __m256i mask = _mm256_setr_epi32(-1, 0, -1, 0, 0, 0, 0, 0);
    _mm256_maskstore_epi32(lanes, mask, _mm256_sub_epi32(_mm256_maskload_epi32(lanes, mask), mask));
}

__attribute__((target("avx512f"))) static void add_by_register(void) {
    __m512i sum = _mm512_add_epi32(_mm512_maskz_loadu_epi32(0b101, lanes), _mm512_set1_epi32(1));
    _mm512_mask_storeu_epi32(lanes, 0b101, sum);
}

static void *count_unlocked(void *unused) {
    for (int count = 0; !PEEK(finished); count++) {
        CHECK(PEEK(lanes[1]) == count);
        POKE(lanes[1], count + 1);
        dawdle(20);
    }
    return NULL;
}

static void repeat(void (*add)(void)) {
    int before = lanes[0];
    for (long i = 0; i < STEPS; i++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        add();
        dawdle(200);
        pthread_mutex_unlock(lock);
    }
    CHECK(lanes[0] == before + STEPS && lanes[2] == lanes[0]);
}

int main(void) {
    char *pages = map_pages(2, PROT_READ | PROT_WRITE);
    CHECK(mprotect(pages + PAGE, PAGE, PROT_NONE) == 0);
    lanes = (int *)(pages + PAGE) - 3;
    pthread_t neighbour = start_thread(count_unlocked, NULL);
    AWAIT(PEEK(lanes[1]) > 0);
    if (__builtin_cpu_supports("avx2"))
        repeat(add_by_vector);
    if (__builtin_cpu_supports("avx512f"))
        repeat(add_by_register);
    POKE(finished, 1);
    join_thread(neighbour);
    plain_sections();
    return pass();
}
