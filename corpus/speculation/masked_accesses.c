// Masked loads and stores, by vector and by mask register, touch only their selected lanes.
//
// expect: elided
#include "mirror.h"
#include <immintrin.h>

__attribute__((target("avx2"))) static uint64_t by_vector(uint8_t *middle, uint64_t random) {
    __m256i mask =
        _mm256_sllv_epi32(_mm256_set1_epi32(random), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    __m256i lanes = _mm256_maskload_epi32((int *)(middle - (random >> 32) % 64), mask);
    _mm256_maskstore_epi32((int *)(middle - (random >> 40) % 64), mask,
                           _mm256_add_epi32(lanes, mask));
    return _mm256_movemask_epi8(lanes);
}

__attribute__((target("avx512bw"))) static uint64_t by_register(uint8_t *middle, uint64_t random) {
    __m512i lanes = _mm512_maskz_loadu_epi8(random, middle - random % 128);
    _mm512_mask_storeu_epi8(middle - (random >> 8) % 128, scramble(random), lanes);
    _mm512_mask_compressstoreu_epi32(middle - (random >> 16) % 128, random >> 24, lanes);
    return _mm512_reduce_add_epi64(lanes);
}

int main(void) {
    if (__builtin_cpu_supports("avx2"))
        check_against_mirror(by_vector);
    if (__builtin_cpu_supports("avx512bw"))
        check_against_mirror(by_register);
    plain_sections();
    return pass();
}
