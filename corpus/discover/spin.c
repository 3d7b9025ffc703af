// A spin lock, in the form that one of these macros chooses. With INLINE as `noinline` its callers
// keep values in the registers that it is known not to touch.
#include "check.h"

#ifndef WORD
#define WORD int
#endif
#ifndef INLINE
#define INLINE always_inline
#endif
#ifndef RELEASE
#define RELEASE __ATOMIC_RELEASE
#endif

static WORD word;

static __attribute__((INLINE)) inline void take(void) {
#ifdef COMPARE
    for (WORD free = 0; !__atomic_compare_exchange_n(&word, &free, 1, false, __ATOMIC_ACQUIRE,
                                                     __ATOMIC_RELAXED);)
        free = 0;
#else
    while (__atomic_exchange_n(&word, 1, __ATOMIC_ACQUIRE)) {
        while (PEEK(word))
            __builtin_ia32_pause();
    }
#endif
}

static __attribute__((INLINE)) inline void give(void) {
    __atomic_store_n(&word, 0, RELEASE);
}

#include "exercise.h"

int main(void) {
    return exercise();
}
