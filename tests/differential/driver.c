// Runs the generated cases FIRST to END - 1, and prints a line for each:
//
//     SPECULATED SIGNAL FLAGS|the fault, and the registers that changed|the memory that changed
//
// With no arguments it prints the base of %fs. The capital constants come from layout.rs.
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>

#define AT(address) ((char *)(uintptr_t)(address))
#define REQUIRE(condition) ((condition) ? (void)0 : (perror(#condition), exit(1)))

struct patch {
    uint64_t address, value;
};

struct test_case {
    void *entry, *body;
    uint64_t seed, window, dense_page, uses_mmx;
    const struct patch *patches, *patches_end;
};

extern const struct test_case cases[];
extern char epilogue[];
void run_section(pthread_mutex_t *, void *entry);

// Shared with section.S.
void *body;
uint64_t window, dense_page, uses_mmx;
int *views[2], store_was_visible;

static volatile struct fault {
    int signal, code;
    uint64_t pc, address;
} fault;
static char data_before[DATA_BYTES];
static uint64_t random_state;
static long first, end;

static uint64_t random_word(void) {
    uint64_t z = random_state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

// Uniform bits would hardly ever be equal, zero, or floating-point numbers of similar size.
static uint64_t interesting_word(void) {
    uint64_t bits = random_word();
    switch (random_word() % 16) {
    case 0: return 0;
    case 1: return -1;
    case 2: return bits % 64;
    case 3 ... 5: return (bits & 0x807fffffffffffff) | 0x4000000000000000;
    case 6 ... 8: return (bits & 0x83ffffff83ffffff) | 0x4000000040000000;
    default: return bits;
    }
}

static void fill(char *memory, size_t bytes) {
    for (size_t i = 0; i < bytes / 8; i++)
        ((uint64_t *)memory)[i] = interesting_word();
}

static void prepare(const struct test_case *test) {
    random_state = test->seed;
    fill(AT(BEFORE), STATE_BYTES);
    fill(AT(DATA), DATA_BYTES);
    for (const struct patch *patch = test->patches; patch < test->patches_end; patch++) {
        uint64_t address = patch->address;
        if (address >= FRAME && address < STACK_TOP)
            address += BEFORE + FRAME_COPY - FRAME;
        if (address + 8 <= DATA + DATA_BYTES)
            memcpy(AT(address), &patch->value, 8);
    }
    memcpy(AT(BEFORE + WINDOW), AT(test->window >= DATA ? test->window : DATA), WINDOW_BYTES);
    memcpy(AT(AFTER), AT(BEFORE), STATE_BYTES);
    memcpy(data_before, AT(DATA), DATA_BYTES);
    body = test->body, window = test->window, dense_page = test->dense_page, uses_mmx = test->uses_mmx;
    *views[0] = 0;
    fault = (struct fault){0};
}

static void on_fault(int signal, siginfo_t *info, void *context) {
    greg_t *pc = &((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    if (fault.signal)
        abort();
    fault = (struct fault){signal, info->si_code, *pc, (uintptr_t)info->si_addr};
    *pc = (greg_t)epilogue;
}

static void print_changes(const char *name, const char *before, const char *after, size_t bytes) {
    for (size_t i = 0; i < bytes; i += 8)
        if (memcmp(before + i, after + i, 8))
            printf(" %s+%zu=%lx", name, i, *(const uint64_t *)(after + i));
}

#define PRINT_PART(start, end) print_changes(#start, AT(BEFORE + start), AT(AFTER + start), end - start)

static void report(void) {
    printf("%d %d %d|", !store_was_visible, fault.signal, *(uint16_t *)AT(AFTER + FLAGS));
    if (fault.signal)
        printf(" code=%d pc=%lx address=%lx", fault.code, fault.pc, fault.address);
    PRINT_PART(GENERAL, MASKS);
    PRINT_PART(VECTORS, GENERAL);
    PRINT_PART(MASKS, X87);
    PRINT_PART(X87, MXCSR);
    PRINT_PART(MXCSR, FRAME_COPY);
    putchar('|');
    PRINT_PART(FRAME_COPY, WINDOW);
    PRINT_PART(WINDOW, FLAGS);
    print_changes("DATA", data_before, AT(DATA), DATA_BYTES);
    putchar('\n');
}

static void *run_cases(void *unused) {
    static char signal_stack[1 << 17];
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = signal_stack, .ss_size = sizeof signal_stack}, NULL) == 0);
    if (end == 0)
        printf("%lu\n", (uintptr_t)__builtin_thread_pointer());
    pthread_mutex_t *mutexes = calloc(end + 1, sizeof *mutexes);
    for (long i = first; i < end; i++) {
        pthread_mutex_init(&mutexes[i], NULL);
        // A dense case's first run only teaches the runtime that it is one.
        for (int runs = cases[i].dense_page ? 2 : 1; runs > 0; runs--) {
            prepare(&cases[i]);
            run_section(&mutexes[i], cases[i].entry);
        }
        report();
    }
    return unused;
}

// Shows in the output which case was the last to finish.
static void on_abort(int signal) {
    fflush(stdout);
    _Exit(128 + signal);
}

int main(int argc, char **argv) {
    if (argc == 3)
        first = atol(argv[1]), end = atol(argv[2]);

    const int writable = PROT_READ | PROT_WRITE;
    const size_t bytes = DATA + DATA_BYTES + PAGE - ARENA;
    REQUIRE(mmap(AT(ARENA), bytes, writable, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == AT(ARENA));
    REQUIRE(mprotect(AT(DATA + DATA_BYTES), PAGE, PROT_NONE) == 0);
    REQUIRE((views[0] = mmap(NULL, PAGE, writable, MAP_SHARED | MAP_ANONYMOUS, -1, 0)) != MAP_FAILED);
    // Not through the C library: the runtime would know of the second view, and buffer no store to the first.
    long view = SYS_mremap;
    register long flags __asm__("r10") = MREMAP_MAYMOVE;
    __asm__ volatile("syscall" : "+a"(view) : "D"(views[0]), "S"(0L), "d"((long)PAGE), "r"(flags) : "rcx", "r11", "memory");
    REQUIRE(view > 0);
    views[1] = (int *)view;

    const struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    const int faults[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE};
    for (size_t i = 0; i < sizeof faults / sizeof *faults; i++)
        REQUIRE(sigaction(faults[i], &action, NULL) == 0);
    signal(SIGABRT, on_abort);

    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, AT(ARENA), THREAD_STACK_BYTES);
    REQUIRE(pthread_create(&thread, &attributes, run_cases, NULL) == 0);
    return pthread_join(thread, NULL);
}
