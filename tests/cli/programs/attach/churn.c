// Keeps everything busy until its input ends: sections, threads that start and exit, a condition,
// signals, sleeps and mappings. It checks its own work, and at the end that sle-run has gone.
#include "target.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t pair_lock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long pair[2], turn, posted;
static int finished;
static uint64_t every_signal;

static void work(long steps) {
    for (long step = 0; step < steps; step++) {
        pthread_mutex_lock(&lock);
        post_entry(step);
        long *volatile block = malloc(40);
        free(block);
        pthread_mutex_unlock(&lock);
        bool writes = step % 8 == 0;
        CHECK((writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&pair_lock) == 0);
        long first = writes ? pair[0]++ : pair[0];
        dawdle(20);
        CHECK((writes ? pair[1]++ : pair[1]) == first);
        pthread_rwlock_unlock(&pair_lock);
    }
    __atomic_fetch_add(&posted, steps, __ATOMIC_RELAXED);
}

// The vector registers and the flags survive the thread being borrowed.
static void hold_registers(void) {
    uint64_t value = scramble(gettid()), back, turns = 20000;
    bool carry;
    __asm__ volatile("movq %3, %%xmm0; stc; 1: dec %2; jnz 1b; setc %1; movq %%xmm0, %0"
                     : "=&r"(back), "=&r"(carry), "+&r"(turns)
                     : "r"(value)
                     : "xmm0", "cc");
    CHECK(back == value && carry);
}

static void *steady(void *unused) {
    while (!PEEK(finished)) {
        work(100);
        hold_registers();
        // Large enough to be tagged under --private-heap.
        void *volatile block = calloc(2, PAGE);
        free(block);
    }
    return NULL;
}

static void *brief(void *unused) {
    struct thread_state state;
    read_thread_state(&state);
    CHECK(state.mask == every_signal);
    work(20);
    return NULL;
}

static void *create(void *unused) {
    sigset_t all;
    sigfillset(&all);
    CHECK(pthread_sigmask(SIG_SETMASK, &all, NULL) == 0);
    CHECK(raw_call(SYS_rt_sigprocmask, SIG_BLOCK, 0, (long)&every_signal, 8) == 0);
    while (!PEEK(finished)) {
        pthread_t first = start_thread(brief, NULL), second = start_thread(brief, NULL);
        join_thread(first);
        join_thread(second);
        CHECK(munmap(map_pages(1, PROT_READ), PAGE) == 0);
    }
    return NULL;
}

static void *take_turns(void *side) {
    for (bool last = false; !last; nap()) {
        pthread_mutex_lock(&lock);
        while (turn % 2 != (long)side && !PEEK(finished))
            CHECK(pthread_cond_wait(&changed, &lock) == 0);
        last = PEEK(finished);
        post_entry(turn++);
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&lock);
    }
    return NULL;
}

static long handled;

static void on_signal(int number, siginfo_t *info, void *context) {
    __atomic_fetch_add(&handled, 1, __ATOMIC_RELAXED);
}

int main(void) {
    handle_signal(SIGRTMIN, on_signal, 0);
    void *(*const bodies[])(void *) = {steady, steady, take_turns, take_turns, create, create};
    pthread_t threads[LENGTH(bodies)];
    for (long i = 0; i < LENGTH(threads); i++)
        threads[i] = start_thread(bodies[i], (void *)(i % 2));
    while (PEEK(posted) < 20000)
        nap();
    remember_process();
    tell("ready\n");
    long sent = 0;
    for (int events; (events = poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, 1)) != 1;) {
        CHECK(events == 0);
        CHECK(pthread_kill(threads[sent++ % 2], SIGRTMIN) == 0);
    }
    AWAIT(PEEK(handled) == sent);
    POKE(finished, 1);
    for (long i = 0; i < LENGTH(threads); i++)
        join_thread(threads[i]);
    CHECK(entries_posted() == posted + turn && pair[0] == pair[1]);
    check_process();
    return pass();
}
