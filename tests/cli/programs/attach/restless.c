// Never stops forking, spawning, loading and unloading a library, and changing a signal action,
// while other threads run sections.
#include "target.h"
#include <dlfcn.h>
#include <spawn.h>

static int finished;
// Forking while another thread is in the loader is not safe even natively.
static pthread_mutex_t loader = PTHREAD_MUTEX_INITIALIZER;

static void post_entries(void) {
    for (long step = 0; step < 100; step++)
        ledger_section(step);
}

static void fork_child(void) {
    pthread_mutex_lock(&loader);
    pid_t child = fork();
    pthread_mutex_unlock(&loader);
    if (child == 0) {
        static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
        for (long i = 0; i < SOLO_STEPS; i++)
            CHECK(pthread_mutex_lock(&lock) == 0 && pthread_mutex_unlock(&lock) == 0);
        _exit(0);
    }
    CHECK(wait_status(child) == 0);
}

static void spawn_child(void) {
    pid_t child;
    CHECK(posix_spawnp(&child, "true", NULL, NULL, (char *[]){"true", NULL}, environ) == 0);
    CHECK(wait_status(child) == 0);
}

static void load_library(void) {
    pthread_mutex_lock(&loader);
    void *library = dlopen("libm.so.6", RTLD_NOW);
    CHECK(library && dlclose(library) == 0);
    pthread_mutex_unlock(&loader);
    nap();
}

static void first_handler(int number, siginfo_t *info, void *context) { escape(info); }

static void second_handler(int number, siginfo_t *info, void *context) { escape(context); }

static void change_action(void) {
    struct sigaction now;
    handle_signal(SIGUSR1, second_handler, SA_ONSTACK);
    CHECK(sigaction(SIGUSR1, NULL, &now) == 0 && now.sa_sigaction == second_handler);
    handle_signal(SIGUSR1, first_handler, 0);
    CHECK(sigaction(SIGUSR1, NULL, &now) == 0 && now.sa_sigaction == first_handler);
    CHECK(!(now.sa_flags & SA_ONSTACK) && raise(SIGUSR1) == 0);
}

static void *repeat(void *step) {
    while (!PEEK(finished))
        ((void (*)(void))step)();
    return NULL;
}

int main(void) {
    void (*const steps[])(void) = {post_entries, post_entries, fork_child,
                                   spawn_child,  load_library, change_action};
    pthread_t threads[LENGTH(steps)];
    check_exclusion(ledger_section);
    change_action();
    remember_process();
    for (long i = 0; i < LENGTH(steps); i++)
        threads[i] = start_thread(repeat, steps[i]);
    tell("ready\n");
    await_end_of_input();
    POKE(finished, 1);
    for (long i = 0; i < LENGTH(steps); i++)
        join_thread(threads[i]);
    CHECK(entries_posted() > CONTENDED_STEPS);
    check_process();
    return pass();
}
