// Stands in for a glibc whose mutex is laid out differently: it has that library's symbols, and uses
// a word that is spare in the real one. WORD is the index of the word that is taken.
#include "check.h"

#define EXPORTED __attribute__((noipa, used))

struct mutex {
    int words[6];
    long marks[2];
};

static struct mutex outer, inner;

EXPORTED const char *gnu_get_libc_version(void) {
    return "9.0";
}

EXPORTED int __pthread_mutex_lock(struct mutex *mutex) {
    AWAIT(__atomic_exchange_n(&mutex->words[WORD], 1, __ATOMIC_ACQUIRE) == 0);
    return 0;
}

EXPORTED int __pthread_mutex_unlock(struct mutex *mutex) {
    CHECK(mutex->marks[0] == 0);
    POKE(mutex->words[WORD], 0);
    return 0;
}

static void nested_section(long step) {
    __pthread_mutex_lock(&outer);
    __pthread_mutex_lock(&inner);
    post_entry(step);
    __pthread_mutex_unlock(&inner);
    __pthread_mutex_unlock(&outer);
}

int main(void) {
    check_exclusion(nested_section);
    return pass();
}
