// realloc in a section carries over the old contents, including stores that are still buffered.
//
// expect: elided
#include "check.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static struct vector {
    long length, *items;
} vectors[16];

static void resize(long step) {
    struct vector *vector = &vectors[scramble(step) % LENGTH(vectors)];
    long length = 1 + scramble(~step) % 40;
    pthread_mutex_lock(&lock);
    long kept = length < vector->length ? length : vector->length;
    if (kept > 0)
        vector->items[0] = step;
    vector->items = realloc(vector->items, length * sizeof(long));
    escape(vector->items);
    for (long i = 0; i < kept; i++)
        CHECK(vector->items[i] == (i == 0 ? step : i));
    for (long i = kept; i < length; i++)
        vector->items[i] = i;
    vector->length = length;
    pthread_mutex_unlock(&lock);
}

int main(void) {
    contend(resize);
    for (long i = 0; i < LENGTH(vectors); i++)
        free(vectors[i].items);
    return pass();
}
