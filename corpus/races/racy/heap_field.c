// Both threads allocate, which must not order them, and write one field of a block.
#include "races/turns.h"

struct wallet {
    long id, balance;
} *wallet;

static NOINLINE struct wallet *open_wallet(void) {
    struct wallet *opened = calloc(1, sizeof *opened);
    CHECK(opened);
    return opened;
}

static void credit(void) {
    wallet->balance = 1; // RACE
    void *scratch = malloc(5000);
    escape(scratch);
    free(scratch);
}

static void debit(void) {
    void *scratch = malloc(5000);
    escape(scratch);
    wallet->balance = -1; // RACE
}

int main(void) {
    wallet = open_wallet();
    return in_turn(credit, debit);
}
