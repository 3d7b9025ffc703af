// Overlapping 64-byte loads and stores, aligned or not, behave as they do natively.
//
// expect: elided
#include "mirror.h"
#include <immintrin.h>

__attribute__((target("avx512f"))) static uint64_t update(uint8_t *middle, uint64_t random) {
    __m512i sum =
        _mm512_add_epi64(_mm512_loadu_si512(middle - random % 128), _mm512_load_si512(middle));
    _mm512_storeu_si512(middle - (random >> 8) % 128, sum);
    middle[(random >> 16) % 64]++;
    return _mm512_reduce_add_epi64(_mm512_loadu_si512(middle - (random >> 24) % 128));
}

int main(void) {
    if (!__builtin_cpu_supports("avx512f"))
        return pass_unsupported();
    check_against_mirror(update);
    return pass();
}
