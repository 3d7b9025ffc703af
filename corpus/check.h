// What the self-checking programs share. Include it first; it compiles as C and as C++.
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : check_failed(__FILE__, __LINE__, #holds))
#define NOINLINE __attribute__((noinline))
#define LENGTH(array) ((long)(sizeof(array) / sizeof *(array)))

// Accesses that may race. On x86 both are plain moves, so a section can speculate through them.
#define PEEK(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define POKE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_RELEASE)

// Yields the processor until `holds` is true.
#define AWAIT(holds)                                                                               \
    while (!(holds))                                                                               \
    sched_yield()

// SOLO_STEPS uncontended sections are more than `expect: elided` asks for.
enum { PAGE = 4096, THREADS = 4, SOLO_STEPS = 500, STEPS = 2000 };

__attribute__((noreturn)) static inline void check_failed(const char *file, int line,
                                                          const char *condition) {
    fprintf(stderr, "%s:%d: %s\n", file, line, condition);
    _exit(1);
}

static inline int pass(void) {
    puts("ok");
    return 0;
}

// Spends about three cycles a turn without touching memory, which gives other threads time to
// commit and gives a speculator no occasion to notice.
static inline void dawdle(long turns) {
    long product = 3;
    __asm__ volatile("1: imul %1, %1\n"
                     "   dec %0\n"
                     "   jg 1b"
                     : "+r"(turns), "+r"(product)
                     :
                     : "cc", "memory");
}

// Makes the compiler assume that the pointee is read and written here.
static inline void escape(const void *pointer) {
    __asm__ volatile("" : : "r"(pointer) : "memory");
}

// A stateless stand-in for a random number.
static inline uint64_t scramble(uint64_t seed) {
    seed = (seed + 1) * 0x9e3779b97f4a7c15;
    seed = (seed ^ seed >> 32) * 0xd6e8feb86659fd93;
    return seed ^ seed >> 32;
}

static inline struct timespec deadline_in(clockid_t clock, long milliseconds) {
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    long nanoseconds = time.tv_nsec + milliseconds * 1000000;
    time.tv_sec += nanoseconds / 1000000000;
    time.tv_nsec = nanoseconds % 1000000000;
    return time;
}

// A deadline that no run reaches.
static inline struct timespec distant_deadline(clockid_t clock) {
    return deadline_in(clock, 3600 * 1000);
}

static inline void *map_pages(long pages, int protection) {
    void *start = mmap(NULL, pages * PAGE, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static inline void handle_signal(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = handler;
    action.sa_flags = SA_SIGINFO | flags;
    CHECK(sigaction(number, &action, NULL) == 0);
}

static inline int wait_status(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    return status;
}

static inline void init_mutex(pthread_mutex_t *mutex, int type) {
    pthread_mutexattr_t attributes;
    CHECK(pthread_mutexattr_init(&attributes) == 0);
    CHECK(pthread_mutexattr_settype(&attributes, type) == 0);
    CHECK(pthread_mutex_init(mutex, &attributes) == 0);
}

// Each call returns a mutex with no recent history, so speculation on it has not been paused.
static inline pthread_mutex_t *fresh_mutex(void) {
    static pthread_mutex_t pool[2048]; // All zeros is PTHREAD_MUTEX_INITIALIZER.
    static long taken;
    return &pool[__atomic_fetch_add(&taken, 1, __ATOMIC_RELAXED) % LENGTH(pool)];
}

// A harmless system call: a speculating section must start again under its real lock.
static inline void force_fallback(void) {
    syscall(SYS_getppid);
}

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

static inline void *join_thread(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

// Confines this thread to one of the allowed cores, counting on from `first` and wrapping round.
static inline void move_to_core(const cpu_set_t *allowed, int first, long count) {
    int core = first;
    for (count %= CPU_COUNT(allowed); !CPU_ISSET(core, allowed) || count-- > 0;)
        core = (core + 1) % CPU_SETSIZE;
    cpu_set_t one_core;
    CPU_ZERO(&one_core);
    CPU_SET(core, &one_core);
    CHECK(sched_setaffinity(0, sizeof one_core, &one_core) == 0);
}

// Confines this thread, and those it starts, to the core it is on.
static inline void stay_on_one_core(void) {
    cpu_set_t allowed;
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    move_to_core(&allowed, sched_getcpu(), 0);
}

struct team {
    void (*body)(long id);
    int first_core;
    long size, numbered, placed;
};

// Left to the scheduler, threads that live a few milliseconds often run in turn on one core.
static inline void *team_member(void *argument) {
    struct team *team = (struct team *)argument;
    long id = __atomic_fetch_add(&team->numbered, 1, __ATOMIC_SEQ_CST);
    cpu_set_t allowed;
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    move_to_core(&allowed, team->first_core, id);
    __atomic_fetch_add(&team->placed, 1, __ATOMIC_SEQ_CST);
    // A thread with a core to itself keeps it, so as to be running when the last one arrives.
    while (PEEK(team->placed) < team->size) {
        if (team->size > CPU_COUNT(&allowed))
            sched_yield();
    }
    CHECK(sched_setaffinity(0, sizeof allowed, &allowed) == 0);
    team->body(id);
    return NULL;
}

// Runs `body(0)` to `body(count - 1)` on new threads that start together, and joins them.
static inline void run_threads(long count, void (*body)(long id)) {
    struct team team = {body, sched_getcpu(), count, 0, 0};
    pthread_t threads[64];
    CHECK(count <= LENGTH(threads));
    for (long i = 0; i < count; i++)
        threads[i] = start_thread(team_member, &team);
    for (long i = 0; i < count; i++)
        join_thread(threads[i]);
}

// The ledger is data for a lock to protect. The two sides of an account lie on different cache
// lines and are equal whenever the lock is free.
struct account {
    long debit __attribute__((aligned(64)));
    long credit __attribute__((aligned(64)));
};
static struct account ledger[16];

static inline void audit_entry(long step) {
    struct account *account = &ledger[scramble(step) % LENGTH(ledger)];
    long debit = account->debit;
    dawdle(50);
    CHECK(account->credit == debit);
}

static inline void post_entry(long step) {
    struct account *account = &ledger[scramble(step) % LENGTH(ledger)];
    long debit = account->debit++;
    dawdle(50);
    CHECK(account->credit++ == debit);
}

static inline long entries_posted(void) {
    long total = 0;
    for (long i = 0; i < LENGTH(ledger); i++) {
        CHECK(ledger[i].debit == ledger[i].credit);
        total += ledger[i].debit;
    }
    return total;
}

static void (*contended_section)(long step);

static inline void repeat_contended_section(long id) {
    for (long i = 0; i < STEPS; i++)
        contended_section(SOLO_STEPS + id * STEPS + i);
}

enum { CONTENDED_STEPS = SOLO_STEPS + THREADS * STEPS };

// Calls `section` for each step below CONTENDED_STEPS: alone at first, then on several threads.
static inline void contend(void (*section)(long step)) {
    for (long step = 0; step < SOLO_STEPS; step++)
        section(step);
    contended_section = section;
    run_threads(THREADS, repeat_contended_section);
}

// Checks that no entry is lost when `section`, which posts one under a lock, is contended.
static inline void check_exclusion(void (*section)(long step)) {
    long before = entries_posted();
    contend(section);
    CHECK(entries_posted() == before + CONTENDED_STEPS);
}

// Posts an entry under a default mutex, for programs whose subject is not the lock.
static inline void ledger_section(long step) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock);
    post_entry(step);
    pthread_mutex_unlock(&lock);
}

// Sections that nothing keeps from being elided, with a call site and a lock of their own. They
// show that elision still works after a hazard has sent other sections to their real locks.
static inline void plain_sections(void) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static long count;
    for (long i = 0; i < SOLO_STEPS; i++) {
        pthread_mutex_lock(&lock);
        count++;
        pthread_mutex_unlock(&lock);
    }
    CHECK(count % SOLO_STEPS == 0);
}
