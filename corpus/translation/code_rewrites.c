// Generated code runs as it is now, however it was changed since it last ran.
#include "check.h"
#include <sys/shm.h>

enum { ALL = PROT_READ | PROT_WRITE | PROT_EXEC, CODE = PROT_READ | PROT_EXEC, ROUNDS = 20 };

typedef int function(void *argument);

static int run(void *code, void *argument) {
    return ((function *)code)(argument);
}

// mov eax, value; ret
static void emit(void *code, int value) {
    memcpy(code, "\xb8....\xc3", 6);
    memcpy((char *)code + 1, &value, 4);
    escape(code);
}

static void by_its_own_previous_instruction(void) {
    // mov [rip + 1], edi; mov eax, 0; ret
    void *code = memcpy(map_pages(1, ALL), "\x89\x3d\x01\0\0\0\xb8\0\0\0\0\xc3", 12);
    for (long round = 0; round < ROUNDS; round++)
        CHECK(run(code, (void *)round) == round);
}

static void through_a_second_mapping(void) {
    int file = memfd_create("code", 0);
    CHECK(ftruncate(file, PAGE) == 0);
    void *written = mmap(NULL, PAGE, PROT_WRITE, MAP_SHARED, file, 0);
    void *code = mmap(NULL, PAGE, PROT_NONE, MAP_SHARED, file, 0);
    CHECK(mprotect(code, PAGE, CODE) == 0);
    for (int round = 0; round < ROUNDS; round++) {
        emit(written, round);
        CHECK(run(code, NULL) == round);
    }
}

static void through_a_shared_segment(void) {
    int id = shmget(IPC_PRIVATE, PAGE, 0700);
    void *written = shmat(id, NULL, 0), *code = shmat(id, NULL, SHM_RDONLY | SHM_EXEC);
    shmctl(id, IPC_RMID, NULL);
    for (int round = 0; round < ROUNDS && code != (void *)-1; round++) {
        emit(written, round);
        CHECK(run(code, NULL) == round);
    }
    shmdt(code);
}

static void by_the_kernel(void) {
    int ends[2];
    char bytes[6], *code = map_pages(1, ALL);
    CHECK(pipe(ends) == 0);
    for (int round = 0; round < ROUNDS; round++) {
        emit(bytes, round);
        CHECK(write(ends[1], bytes, 6) == 6 && read(ends[0], code, 6) == 6);
        CHECK(run(code, NULL) == round);
    }
}

static void by_moving_a_page_over_it(void) {
    void *code = map_pages(1, CODE);
    for (int round = 0; round < ROUNDS; round++) {
        void *next = map_pages(1, PROT_READ | PROT_WRITE);
        emit(next, round);
        CHECK(mprotect(next, PAGE, CODE) == 0 && run(next, NULL) == round);
        CHECK(mremap(next, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, code) == code);
        CHECK(run(code, NULL) == round);
    }
}

static char *caller;
static int next_value, caller_protection;

static void rewrite_caller(void) {
    if (caller_protection != ALL)
        CHECK(mprotect(caller, PAGE, PROT_READ | PROT_WRITE) == 0);
    emit(caller + 4, next_value);
    if (caller_protection != ALL)
        CHECK(mprotect(caller, PAGE, CODE) == 0);
}

static void while_it_waits_for_a_call(int protection) {
    // push rax; call rdi; pop rax; and then what `emit` writes
    caller = memcpy(map_pages(1, PROT_READ | PROT_WRITE), "\x50\xff\xd7\x58", 4);
    emit(caller + 4, -1);
    CHECK(mprotect(caller, PAGE, caller_protection = protection) == 0);
    for (next_value = 0; next_value < ROUNDS; next_value++)
        CHECK(run(caller, rewrite_caller) == next_value);
}

static long spinning;

static void *spin(void *code) {
    run(code, &spinning);
    return NULL;
}

static void while_another_thread_loops_in_it(void) {
    // again: mov byte [rdi], 1; jmp again; ret
    char *code = memcpy(map_pages(1, ALL), "\xc6\x07\x01\xeb\xfb\xc3", 6);
    pthread_t spinner = start_thread(spin, code);
    AWAIT(PEEK(spinning));
    POKE(code[4], 0);
    join_thread(spinner);
}

static void across_two_kinds_of_page(void) {
    char *pages = map_pages(2, ALL), *code = pages + PAGE - 1;
    emit(code, 0);
    CHECK(mprotect(pages, PAGE, CODE) == 0);
    for (int round = 0; round < ROUNDS; round++) {
        POKE(code[1], round);
        CHECK(run(code, NULL) == round);
    }
}

int main(void) {
    by_its_own_previous_instruction();
    through_a_second_mapping();
    through_a_shared_segment();
    by_the_kernel();
    by_moving_a_page_over_it();
    while_it_waits_for_a_call(ALL);
    while_it_waits_for_a_call(CODE);
    while_another_thread_loops_in_it();
    across_two_kinds_of_page();
    return pass();
}
