// Data is handed over through a pipe, by calls other than `read` and `write`.
#include "races/turns.h"
#include <fcntl.h>
#include <sys/sendfile.h>
#include <sys/uio.h>

int ends[2], file;
long by_pages, by_file, by_vector;

static void *receiver(void *unused) {
    char byte;
    struct iovec part = {&byte, 1};
    CHECK(read(ends[0], &byte, 1) == 1 && by_pages == 1);
    give_turn(1);
    CHECK(preadv2(ends[0], &part, 1, -1, 0) == 1 && by_file == 1);
    give_turn(2);
    CHECK(splice(ends[0], NULL, file, NULL, 1, 0) == 1 && by_vector == 1);
    return unused;
}

int main(void) {
    struct iovec part = {"", 1};
    file = memfd_create("byte", 0);
    CHECK(pipe(ends) == 0 && ftruncate(file, 1) == 0);
    pthread_t thread = start_thread(receiver, NULL);
    by_pages = 1;
    CHECK(vmsplice(ends[1], &part, 1, 0) == 1);
    await_turn(1);
    by_file = 1;
    CHECK(sendfile(ends[1], file, &(off_t){0}, 1) == 1);
    await_turn(2);
    by_vector = 1;
    CHECK(pwritev2(ends[1], &part, 1, -1, 0) == 1);
    join_thread(thread);
    return pass();
}
