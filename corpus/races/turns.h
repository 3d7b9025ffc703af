// What the programs for the race detector share.
#pragma once
#include "check.h"

// Threads take turns by the offset of a file, which orders nothing as far as a detector can see.
static int turn_file;

__attribute__((constructor)) static void open_turn_file(void) {
    turn_file = memfd_create("turns", 0);
    CHECK(turn_file >= 0);
}

static inline void give_turn(long turn) {
    CHECK(lseek(turn_file, turn, SEEK_SET) == turn);
}

static inline void await_turn(long turn) {
    while (lseek(turn_file, 0, SEEK_CUR) < turn)
        usleep(100);
}

// Makes the compiler load a value.
#define USE(value) __asm__ volatile("" : : "r"(value) : "memory")

static inline void *run_first(void *body) {
    ((void (*)(void))body)();
    give_turn(1);
    await_turn(2);
    return NULL;
}

static inline void *run_second(void *body) {
    await_turn(1);
    ((void (*)(void))body)();
    give_turn(2);
    return NULL;
}

// Runs the two on threads of their own, one after the other.
static inline int in_turn(void (*first)(void), void (*second)(void)) {
    pthread_t one = start_thread(run_first, (void *)first);
    pthread_t other = start_thread(run_second, (void *)second);
    join_thread(one);
    join_thread(other);
    return pass();
}

// Calls `step` often enough that sampling has all but stopped watching it.
static inline void heat(void (*step)(long)) {
    __asm__("" : "+r"(step));
    for (long i = 0; i < 30000; i++)
        step(i);
}
