// The victim has taken the contested lock twice, "again" after unlocking it or "recursive"ly. It goes
// back to the first time, so the rival sees neither store, and keeps what it did before that.
#include "clash.h"

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER;
static long before, guarded;
static bool recursive;

static NOINLINE void take_and_add(long amount) {
    volatile long in_deeper_frame = amount;
    pthread_mutex_lock(&first);
    guarded += in_deeper_frame;
}

static void section(void) {
    volatile long local = 0;
    pthread_mutex_lock(&outer);
    before++, local++;
    take_and_add(1);
    before++, local++;
    if (!recursive)
        pthread_mutex_unlock(&first);
    take_and_add(10);
    pthread_mutex_lock(&second);
    pthread_mutex_unlock(&second);
    for (long i = 0; i <= recursive; i++)
        CHECK(pthread_mutex_unlock(&first) == 0);
    pthread_mutex_unlock(&outer);
    CHECK(local == 2);
}

static void look(void) {
    CHECK(guarded == 0 && IS_HELD(outer));
    guarded = 100;
}

int main(int argc, char **argv) {
    recursive = is_case(argc, argv, "recursive");
    init_mutex(&first, recursive ? PTHREAD_MUTEX_RECURSIVE : PTHREAD_MUTEX_DEFAULT);
    clash(section, force_fallback, look);
    CHECK(before == 2 && guarded == 111 && pthread_mutex_destroy(&first) == 0);
    return pass();
}
