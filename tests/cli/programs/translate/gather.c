// Gathers elements 3, 1 and 60 of a table with one lane masked off, and prints the table's address.
#include <immintrin.h>
#include <stdio.h>

static int table[64];

int main(void) {
    __m128i indices = _mm_setr_epi32(3, 1, 7, 60), mask = _mm_setr_epi32(-1, -1, 0, -1);
    __asm__ volatile("" : "+x"(indices), "+x"(mask) : "r"(table) : "memory");
    __m128i gathered = _mm_mask_i32gather_epi32(mask, table, indices, mask, sizeof *table);
    __asm__ volatile("" : : "x"(gathered));
    printf("%p\n", (void *)table);
    return 0;
}
