// Threads that walk a list hand over hand never overtake each other.
//
// expect: elided
#include "check.h"

static struct node {
    pthread_mutex_t lock;
    long visits;
} list[8];

static void walk(long step) {
    pthread_mutex_lock(&list[0].lock);
    long position = list[0].visits++;
    for (long i = 1; i < LENGTH(list); i++) {
        pthread_mutex_lock(&list[i].lock);
        pthread_mutex_unlock(&list[i - 1].lock);
        CHECK(list[i].visits++ == position);
    }
    pthread_mutex_unlock(&list[LENGTH(list) - 1].lock);
}

int main(void) {
    contend(walk);
    CHECK(list[LENGTH(list) - 1].visits == CONTENDED_STEPS);
    return pass();
}
