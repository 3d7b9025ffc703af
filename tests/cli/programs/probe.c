// Runs some sections, then does or describes whatever its first argument names.
#include "check.h"
#include <fcntl.h>
#include <sys/resource.h>

static void list(char **strings) {
    for (; *strings; strings++)
        printf("[%s]\n", *strings);
}

static void copy_input(void) {
    for (int byte; (byte = getchar()) != EOF;)
        putchar(byte);
    fputs("copied\n", stderr);
}

static void list_descriptors(void) {
    for (int descriptor = 0; descriptor < 4096; descriptor++) {
        if (fcntl(descriptor, F_GETFD) != -1)
            printf("%d\n", descriptor);
    }
}

static void list_signals(void) {
    sigset_t blocked, pending;
    CHECK(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && sigpending(&pending) == 0);
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action;
        if (sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL)
            printf("%d %s\n", number, action.sa_handler == SIG_IGN ? "ignored" : "handled");
        if (sigismember(&blocked, number))
            printf("%d blocked\n", number);
        if (sigismember(&pending, number))
            printf("%d pending\n", number);
    }
}

static void raise_without_core(int number) {
    CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
    signal(number, SIG_DFL);
    raise(number);
    puts("survived");
}

static volatile sig_atomic_t terminated;

static void on_sigterm(int number) {
    terminated = 1;
}

static void await_sigterm(void) {
    signal(SIGTERM, on_sigterm);
    signal(SIGTSTP, SIG_DFL);
    puts("ready");
    fflush(stdout);
    while (!terminated) {
        plain_sections();
        usleep(1000);
    }
    puts("terminated");
}

int main(int argc, char **argv) {
    CHECK(argc >= 2);
    plain_sections();
    const char *command = argv[1];
    if (strcmp(command, "arguments") == 0)
        list(argv);
    else if (strcmp(command, "environment") == 0)
        list(environ);
    else if (strcmp(command, "descriptors") == 0)
        list_descriptors();
    else if (strcmp(command, "signals") == 0)
        list_signals();
    else if (strcmp(command, "children") == 0)
        puts(waitpid(-1, NULL, WNOHANG | __WALL) == -1 ? "none" : "some");
    else if (strcmp(command, "user") == 0)
        printf("%d\n", geteuid());
    else if (strcmp(command, "copy") == 0)
        copy_input();
    else if (strcmp(command, "await-sigterm") == 0)
        await_sigterm();
    else if (strcmp(command, "raise") == 0 && argc == 3)
        raise_without_core(atoi(argv[2]));
    else if (strcmp(command, "exit") == 0 && argc == 3)
        return atoi(argv[2]);
    else
        CHECK(!"unknown command");
}
