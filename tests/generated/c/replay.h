// Runs a generated program's sections on threads, then again one by one in the order that they
// recorded, and compares the two. Include it after the table `sections`.
#pragma once
#include "operations.h"

enum { TEAM = 3, LANES = TEAM + 1, TURNS = 1000, NO_LANE = -1 };

// The last lane runs alone, before the team.
static struct record records[LANES][TURNS];
static struct region results[REGIONS];
// For each version of a region, the sections that only read it and have yet to be replayed.
static int readers[REGIONS][LANES * TURNS + 1];

static uint64_t key_of(long lane, long turn) {
    return scramble(SEED + scramble(lane * TURNS + turn));
}

// A quarter of the turns follow one schedule in every lane, so that a section often meets itself.
static long section_of(long lane, long turn) {
    uint64_t key = key_of(lane, turn);
    return (key >> 62 == 0 ? turn / 16 : key >> 32) % LENGTH(sections);
}

// What the section leaves in its caller's frame and in thread-local storage joins its hash.
static NOINLINE void take_turn(long lane, long turn, struct record *record) {
    uint64_t key = key_of(lane, turn);
    uint8_t outer[SMALL];
    fill(outer, SMALL, key + 1);
    fill(thread_bytes, SMALL, key + 2);
    uint64_t h = sections[section_of(lane, turn)](key, outer, record);
    record->hash = digest(digest(h, outer, SMALL), thread_bytes, SMALL);
}

static void run_lane(long lane) {
    for (long turn = 0; turn < TURNS; turn++)
        take_turn(lane, turn, &records[lane][turn]);
}

static void reset_regions(void) {
    memset(regions, 0, sizeof regions);
    for (long i = 0; i < REGIONS; i++) {
        CHECK(regions[i].heap = malloc(HEAP));
        fill(regions[i].bytes, BYTES, i);
        fill(regions[i].heap, HEAP, ~i);
    }
}

static void count_readers(const struct record *record, int change) {
    for (const struct visit *visit = record->visits; visit < record->visits + 2; visit++) {
        CHECK(visit->version <= LANES * TURNS);
        if (visit->region && !visit->wrote)
            readers[visit->region - regions][visit->version] += change;
    }
}

static bool is_due(const struct record *record) {
    for (const struct visit *visit = record->visits; visit < record->visits + 2; visit++) {
        if (!visit->region)
            continue;
        if (visit->version != visit->region->version)
            return false;
        if (visit->wrote && readers[visit->region - regions][visit->version] > 0)
            return false;
    }
    return true;
}

static long due_lane(const long next[LANES]) {
    for (long lane = 0; lane < LANES; lane++) {
        if (next[lane] < TURNS && is_due(&records[lane][next[lane]]))
            return lane;
    }
    return NO_LANE;
}

static void describe(const char *problem, long lane, long turn) {
    fprintf(stderr, "section_%ld, turn %ld of lane %ld, %s", section_of(lane, turn), turn, lane,
            problem);
    const struct visit *visits = records[lane][turn].visits;
    for (int i = 0; i < 2 && visits[i].region; i++)
        fprintf(stderr, "; %s version %lu of region %ld", visits[i].wrote ? "replaced" : "read",
                visits[i].version, visits[i].region - regions);
    fputc('\n', stderr);
}

static void replay(void) {
    long next[LANES] = {0};
    for (long i = 0; i < LANES * TURNS; i++)
        count_readers(&records[i / TURNS][i % TURNS], 1);
    for (long lane; (lane = due_lane(next)) != NO_LANE; next[lane]++) {
        struct record again = {0}, *record = &records[lane][next[lane]];
        take_turn(lane, next[lane], &again);
        if (again.hash != record->hash) {
            describe("differs from its replay", lane, next[lane]);
            _exit(1);
        }
        count_readers(record, -1);
    }
    bool finished = true;
    for (long lane = 0; lane < LANES; lane++) {
        if (next[lane] < TURNS) {
            describe("has no place in a serial order", lane, next[lane]);
            finished = false;
        }
    }
    CHECK(finished);
}

int main(void) {
    reset_regions();
    live = true;
    run_lane(TEAM);
    run_threads(TEAM, run_lane);
    live = false;

    // Sections name regions by fixed addresses too, so the replay's fresh copy takes their place.
    memcpy(results, regions, sizeof results);
    reset_regions();
    replay();
    for (long i = 0; i < REGIONS; i++) {
        CHECK(memcmp(&results[i], &regions[i], __builtin_offsetof(struct region, heap)) == 0);
        CHECK(memcmp(results[i].heap, regions[i].heap, HEAP) == 0);
        CHECK(walk_nodes(0, &results[i]) == walk_nodes(0, &regions[i]));
        CHECK(results[i].version == regions[i].version);
    }
    return pass();
}
