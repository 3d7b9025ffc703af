// What the programs that are attached to share. Each says "ready" when it is to be attached to and
// "done" when it is to be left, and its standard input ends once sle-run has.
#pragma once
#include "check.h"
#include <asm/prctl.h>
#include <poll.h>

// A system call that passes no hook, and so shows what the kernel really holds.
static inline long raw_call(long number, long first, long second, long third, long fourth) {
    register long r10 __asm__("r10") = fourth;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third), "r"(r10)
                     : "rcx", "r11", "memory");
    return number;
}

struct thread_state {
    uint64_t mask, gs;
    stack_t stack;
};

static inline void read_thread_state(struct thread_state *state) {
    memset(state, 0, sizeof *state);
    CHECK(raw_call(SYS_rt_sigprocmask, SIG_BLOCK, 0, (long)&state->mask, 8) == 0);
    CHECK(raw_call(SYS_arch_prctl, ARCH_GET_GS, (long)&state->gs, 0, 0) == 0);
    CHECK(raw_call(SYS_sigaltstack, 0, (long)&state->stack, 0, 0) == 0);
}

static inline void check_thread_state(const struct thread_state *before) {
    struct thread_state now;
    read_thread_state(&now);
    CHECK(now.mask == before->mask);
    CHECK(now.gs == before->gs);
    CHECK(memcmp(&now.stack, &before->stack, sizeof now.stack) == 0);
}

// All that attaching changes in the process as a whole.
struct process_state {
    uint64_t actions[64][4];
    // Executable mappings: a hash of those that files back, and the size of the rest.
    uint64_t code, anonymous_code;
};

static inline void read_process_state(struct process_state *state) {
    memset(state, 0, sizeof *state);
    for (int signal = 1; signal <= 64; signal++)
        CHECK(raw_call(SYS_rt_sigaction, signal, 0, (long)state->actions[signal - 1], 8) == 0);
    FILE *maps = fopen("/proc/thread-self/maps", "r");
    CHECK(maps);
    for (char line[4400], rights[5]; fgets(line, sizeof line, maps);) {
        uint64_t start, end, inode;
        CHECK(sscanf(line, "%lx-%lx %4s %*x %*s %lu", &start, &end, rights, &inode) == 4);
        CHECK(!strstr(line, "memfd:sle-run") && !strstr(line, "/dev/zero"));
        if (rights[2] == 'x' && inode == 0)
            state->anonymous_code += end - start;
        for (; rights[2] == 'x' && inode != 0 && start < end; start += 8)
            state->code = scramble(state->code ^ *(uint64_t *)start);
    }
    fclose(maps);
}

static struct process_state pristine;
static struct thread_state pristine_thread;
static uint64_t pristine_lock[2];

static inline void tell(const char *line) {
    CHECK(write(STDOUT_FILENO, line, strlen(line)) == (long)strlen(line));
}

static inline void nap(void) { CHECK(usleep(1000) == 0); }

static inline bool is_attached(void) {
#ifdef WHOLE
    // Nothing is patched, but there is a code cache.
    FILE *maps = fopen("/proc/thread-self/maps", "r");
    bool found = false;
    for (char line[4400]; !found && fgets(line, sizeof line, maps);)
        found = strstr(line, "/dev/zero");
    fclose(maps);
    return found;
#endif
    const volatile uint64_t *code = (const volatile uint64_t *)pthread_mutex_lock;
    return code[0] != pristine_lock[0] || code[1] != pristine_lock[1];
}

static inline void remember_process(void) {
    memcpy(pristine_lock, (void *)pthread_mutex_lock, sizeof pristine_lock);
    read_process_state(&pristine);
    read_thread_state(&pristine_thread);
}

static inline void check_process(void) {
    struct process_state now;
    read_process_state(&now);
    CHECK(memcmp(now.actions, pristine.actions, sizeof now.actions) == 0);
    CHECK(now.code == pristine.code);
    CHECK(now.anonymous_code == pristine.anonymous_code);
    check_thread_state(&pristine_thread);
}

static inline void await_attach(void) {
    remember_process();
    tell("ready\n");
    while (!is_attached())
        nap();
}

static inline void await_end_of_input(void) {
    char byte;
    CHECK(read(STDIN_FILENO, &byte, 1) == 0);
}

// Runs sections that can be elided, has sle-run detach, and checks that it left no trace.
static inline void await_detach(void) {
    plain_sections();
    tell("done\n");
    await_end_of_input();
    check_process();
}

// Waits until each of these threads is asleep in the kernel, or has exited.
static inline void await_sleepers(const pid_t *threads, long count) {
    for (long i = 0; i < count; nap()) {
        char path[64], state = 0;
        snprintf(path, sizeof path, "/proc/self/task/%d/stat", PEEK(threads[i]));
        FILE *file = fopen(path, "r");
        if (file && fscanf(file, "%*d %*s %c", &state) == 1 && (state == 'S' || state == 'Z'))
            i++;
        if (file)
            fclose(file);
    }
}
