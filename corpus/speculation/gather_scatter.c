// Gathers see a section's earlier stores, and its later loads see scatters.
//
// expect: elided
#include "mirror.h"
#include <immintrin.h>

__attribute__((target("avx2"))) static uint64_t gather(uint8_t *middle, uint64_t random) {
    __m256i offsets = _mm256_cvtepi8_epi32(_mm_cvtsi64_si128(random));
    middle[(int8_t)random]++;
    __m256i lanes = _mm256_i32gather_epi32((int *)middle, offsets, 1);
    return _mm256_extract_epi64(lanes, 0) + _mm256_extract_epi64(lanes, 3);
}

__attribute__((target("avx512f"))) static uint64_t scatter(uint8_t *middle, uint64_t random) {
    __m512i offsets = _mm512_cvtepi8_epi32(_mm_set_epi64x(~random, random));
    middle[(int8_t)random]++;
    _mm512_i32scatter_epi32(middle, offsets, offsets, 1);
    return middle[(int8_t)random];
}

int main(void) {
    if (__builtin_cpu_supports("avx2"))
        check_against_mirror(gather);
    if (__builtin_cpu_supports("avx512f"))
        check_against_mirror(scatter);
    plain_sections();
    return pass();
}
