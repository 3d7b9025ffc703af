// Pages that look private to a section and are not. The argument names who else touches them.
#include "dense.h"

static struct cell *common;
static bool finished;

// Gets the sections elided on private copies before anybody else comes.
static void stir_alone(void) {
    common = new_buffer();
    for (long i = 0; i < SECTIONS; i++)
        stir_in_section(common);
}

static void same_lock_elided(long id) {
    (void)id;
    for (long i = 0; i < SECTIONS; i++)
        stir_in_section(common);
}

static void same_lock_held(long id) {
    if (id == 0)
        return same_lock_elided(id);
    for (long i = 0; i < SECTIONS; i++) {
        pthread_mutex_lock(&lock);
        force_fallback();
        stir(common);
        pthread_mutex_unlock(&lock);
        dawdle(scramble(i) % 100000 + 1);
    }
}

static void (*write_spare)(volatile uint8_t *spare, uint8_t value);

static void write_unlocked(volatile uint8_t *spare, uint8_t value) {
    *spare = value;
}

static void write_under_other_lock(volatile uint8_t *spare, uint8_t value) {
    static pthread_mutex_t other = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&other);
    *spare = value;
    pthread_mutex_unlock(&other);
}

static void write_through_kernel(volatile uint8_t *spare, uint8_t value) {
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], &value, 1) == 1);
    CHECK(read(ends[0], (void *)spare, 1) == 1);
    CHECK(close(ends[0]) == 0 && close(ends[1]) == 0);
}

// Thread 1 writes the bytes between the counts, and a commit must not put old values back.
static void neighbours(long id) {
    static uint8_t written[CELLS];
    if (id == 0) {
        for (long i = 0; i < 2 * SECTIONS; i++)
            stir_in_section(common);
        POKE(finished, true);
        return;
    }
    for (long step = 0; !PEEK(finished); step++) {
        long i = scramble(step) % CELLS;
        CHECK(common[i].spare[0] == written[i]);
        write_spare(&common[i].spare[0], ++written[i]);
        // Bursts cause conflicts, and the gaps between them let sections commit.
        dawdle(step % 64 ? 100 : 300000);
    }
    for (long i = 0; i < CELLS; i++)
        CHECK(common[i].spare[0] == written[i]);
}

// The kernel replaces the whole buffer between sections, so a copy that was kept would be stale.
static void refill(long id) {
    struct cell *cells = new_buffer(), *source = new_buffer();
    int ends[2];
    CHECK(pipe(ends) == 0);
    for (long step = 0; step < SECTIONS; step++) {
        long times = scramble(2 * step + id) % 1000;
        for (long i = 0; i < CELLS; i++)
            source[i].count = times * PASSES;
        for (long at = 0; at < BUFFER_BYTES; at += PAGE) {
            CHECK(write(ends[1], (char *)source + at, PAGE) == PAGE);
            CHECK(read(ends[0], (char *)cells + at, PAGE) == PAGE);
        }
        stir_in_section(cells);
        check_stirred(cells, times + 1);
    }
}

// The threads own the buffer in turn, and use it both inside and outside sections.
static void hand_over(long id) {
    static long turn;
    for (long mine = id; mine < SECTIONS; mine += 2) {
        AWAIT(PEEK(turn) == mine);
        check_stirred(common, SECTIONS + 2 * mine);
        stir_in_section(common);
        stir(common);
        POKE(turn, mine + 1);
    }
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*body)(long id);
        void (*write_spare)(volatile uint8_t *spare, uint8_t value);
        long stirs;
    } scenarios[] = {
        {"same-lock-elided", same_lock_elided, NULL, 3 * SECTIONS},
        {"same-lock-held", same_lock_held, NULL, 3 * SECTIONS},
        {"neighbour-locked", neighbours, write_under_other_lock, 3 * SECTIONS},
        {"neighbour-unlocked", neighbours, write_unlocked, 3 * SECTIONS},
        {"neighbour-kernel", neighbours, write_through_kernel, 3 * SECTIONS},
        {"refill", refill, NULL, SECTIONS},
        {"hand-over", hand_over, NULL, 3 * SECTIONS},
    };
    CHECK(argc == 2);
    long chosen = 0;
    while (strcmp(scenarios[chosen].name, argv[1]))
        CHECK(++chosen < LENGTH(scenarios));
    write_spare = scenarios[chosen].write_spare;
    stir_alone();
    run_threads(2, scenarios[chosen].body);
    check_stirred(common, scenarios[chosen].stirs);
    return pass();
}
