// Sections whose loads and stores are known. `scattered` reads ten words twice and writes three,
// `copied` moves 32 words with one instruction, `outer` holds `inner`, and `vast` overflows the log.
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static volatile long input[2000], output[32];

static NOINLINE void scattered(void) {
    volatile long local[16] = {0};
    pthread_mutex_lock(&lock);
    for (long i = 0; i < 20; i++)
        local[i % 16] += input[i % 10];
    for (long i = 0; i < 3; i++)
        output[2 * i] = local[i];
    pthread_mutex_unlock(&lock);
}

static NOINLINE void copied(void) {
    const volatile long *from = input;
    volatile long *to = output;
    long words = 32;
    pthread_mutex_lock(&lock);
    __asm__ volatile("rep movsq" : "+S"(from), "+D"(to), "+c"(words) : : "memory");
    pthread_mutex_unlock(&lock);
}

static NOINLINE void inner(void) {
    pthread_mutex_lock(&second);
    output[1] = 1;
    pthread_mutex_unlock(&second);
}

static NOINLINE void outer(void) {
    pthread_mutex_lock(&lock);
    output[0] = 1;
    inner();
    output[2] = 1;
    pthread_mutex_unlock(&lock);
}

static NOINLINE void vast(void) {
    pthread_mutex_lock(&lock);
    for (long i = 0; i < 50000; i++)
        (void)input[i % 2000];
    pthread_mutex_unlock(&lock);
}

static NOINLINE void once(void) {
    pthread_mutex_lock(&lock);
    output[0] = input[0];
    pthread_mutex_unlock(&lock);
}

int main(void) {
    for (long step = 0; step < SOLO_STEPS; step++) {
        scattered();
        copied();
        outer();
    }
    for (long step = 0; step < 5; step++)
        vast();
    once();
    return pass();
}
