// Making a deadlock certain. A section cannot tell another thread anything without publishing, so
// threads watch each other's lock words instead.
#pragma once
#include "check.h"

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static long finished;

#define IS_HELD(mutex) (PEEK((mutex).__data.__lock) != 0)
#define IS_AWAITED(mutex) (PEEK((mutex).__data.__lock) == 2)

// Waits until `ready`, unless this is a retry and the others are through.
#define MEET(ready) AWAIT((ready) || PEEK(finished))

static inline void finish(void) {
    __atomic_fetch_add(&finished, 1, __ATOMIC_SEQ_CST);
}

static inline bool is_case(int argc, char **argv, const char *name) {
    return argc > 1 && strcmp(argv[1], name) == 0;
}

// The rival takes `second`, does `deed`, and once the other thread waits for that lock takes `first`
// and does `sequel`.
struct clash {
    void (*deed)(void), (*sequel)(void);
    long ready;
};

static inline void *rival(void *argument) {
    struct clash *clash = (struct clash *)argument;
    pthread_setname_np(pthread_self(), "rival");
    pthread_mutex_lock(&second);
    clash->deed();
    POKE(clash->ready, 1);
    AWAIT(IS_AWAITED(second) && IS_HELD(first));
    pthread_mutex_lock(&first);
    if (clash->sequel)
        clash->sequel();
    pthread_mutex_unlock(&first);
    pthread_mutex_unlock(&second);
    return NULL;
}

// Runs `section`, which takes `first` and then `second`, against a rival whose deed cannot be undone.
static inline void clash(void (*section)(void), void (*deed)(void), void (*sequel)(void)) {
    struct clash clash = {deed, sequel, 0};
    pthread_t thread = start_thread(rival, &clash);
    AWAIT(PEEK(clash.ready));
    section();
    join_thread(thread);
}

static inline void take_both(void) {
    pthread_mutex_lock(&first);
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    pthread_mutex_unlock(&first);
}
