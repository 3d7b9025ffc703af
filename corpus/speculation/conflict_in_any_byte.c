// A change to any one byte of a load, of any width, keeps the section from committing what it saw.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
// The two are equal whenever the lock is free.
static uint8_t first[64] __attribute__((aligned(64))), second[64] __attribute__((aligned(64)));
static long byte, done;

static NOINLINE void copy(void *to, const void *from, long size) {
#define MOVE(move, scratch) __asm__ volatile(move " (%1), " scratch "; " move " " scratch ", (%0)" \
                                             : : "r"(to), "r"(from) : "rax", "xmm0", "memory")
    if (size == 1) MOVE("movb", "%%al");
    if (size == 2) MOVE("movw", "%%ax");
    if (size == 4) MOVE("movl", "%%eax");
    if (size == 8) MOVE("movq", "%%rax");
    if (size == 16) MOVE("movups", "%%xmm0");
    if (size == 32) MOVE("vmovups", "%%ymm0");
    if (size == 64) MOVE("vmovups", "%%zmm0");
}

static NOINLINE bool sees_them_equal(long size) {
    uint8_t one[64], other[64];
    copy(one, first, size);
    dawdle(300);
    copy(other, second, size);
    return memcmp(one, other, size) == 0;
}

static void *change(void *unused) {
    while (!PEEK(done)) {
        long at = PEEK(byte);
        pthread_mutex_lock(&lock);
        second[at] = ++first[at];
        pthread_mutex_unlock(&lock);
        dawdle(2000);
    }
    return unused;
}

int main(void) {
    long widest = __builtin_cpu_supports("avx512f") ? 64 : __builtin_cpu_supports("avx") ? 32 : 16;
    pthread_t changer;
    CHECK(pthread_create(&changer, NULL, change, NULL) == 0);
    for (long width = 1; width <= widest; width *= 2) {
        for (long step = 0; step < 100 * width + STEPS; step++) {
            POKE(byte, step / 100 % width);
            pthread_mutex_lock(&lock);
            bool equal = sees_them_equal(width);
            pthread_mutex_unlock(&lock);
            CHECK(equal);
        }
    }
    POKE(done, 1);
    CHECK(pthread_join(changer, NULL) == 0);
    return pass();
}
