// Two threads are among the bytes that attaching overwrites: one in a system call there, and one
// in a signal handler that will return there.
#include "stepping.h"

// Passes for GCC's OpenMP runtime. Its lock function starts with read(), as no real one does.
__asm__(".globl GOMP_parallel, GOMP_critical_start, GOMP_critical_end\n"
        ".p2align 4; GOMP_parallel: ret\n"
        ".p2align 4; GOMP_critical_start: xor %eax, %eax; syscall; inc %rax; ret\n"
        ".size GOMP_critical_start, . - GOMP_critical_start\n"
        ".p2align 4; GOMP_critical_end: mov $0, %eax; ret\n"
        ".size GOMP_critical_end, . - GOMP_critical_end\n");
long read_and_add_one(int descriptor, void *buffer, long size) __asm__("GOMP_critical_start");

static int ends[2];
static pid_t reader_id;

static void *reader(void *unused) {
    char bytes[8];
    POKE(reader_id, gettid());
    CHECK(read_and_add_one(ends[0], bytes, sizeof bytes) == 4);
    return NULL;
}

static bool is_in_patch(uintptr_t instruction) {
    const char *entry = (const char *)pthread_mutex_lock;
    entry += memcmp(entry, "\xf3\x0f\x1e\xfa", 4) == 0 ? 4 : 0;
    return instruction - (uintptr_t)entry - 1 < 4;
}

int main(void) {
    handle_signal(SIGTRAP, on_step, 0);
    CHECK(pipe(ends) == 0);
    pthread_t stepper = park_thread(is_in_patch), blocked = start_thread(reader, NULL);
    await_sleepers(&reader_id, 1);
    await_attach();
    CHECK(*(volatile unsigned char *)read_and_add_one == 0xe9);
    POKE(may_go_on, 1);
    CHECK(write(ends[1], "abc", 3) == 3);
    join_thread(stepper);
    join_thread(blocked);
    await_detach();
    return pass();
}
