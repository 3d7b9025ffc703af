// For programs that replace code which a section has already run.
#pragma once
#include "check.h"

typedef long function(void);

// Writes the machine code of `return value;`.
static inline void emit_return(void *code, int32_t value) {
    struct __attribute__((packed)) {
        uint8_t mov_eax;
        int32_t immediate;
        uint8_t ret;
    } body = {0xb8, value, 0xc3};

    memcpy(code, &body, sizeof body);
    escape(code);
}

static inline void check_result_in_sections(function *code, long expected) {
    for (long i = 0; i < 20; i++) {
        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        long result = code();
        pthread_mutex_unlock(lock);
        CHECK(result == expected);
    }
}
