// Threads take three of a few locks in any order, let one go early, allocate, and keep the total the
// same. Deadlocks of every shape come by the hundred.
#include "clash.h"

enum { ACCOUNTS = 6, TELLERS = 6, TRANSFERS = 500 };

static struct {
    pthread_mutex_t lock;
    long balance, visits, *receipt;
} accounts[ACCOUNTS];

static long expected[TELLERS][ACCOUNTS];

static void visit(long account, long amount) {
    pthread_mutex_lock(&accounts[account].lock);
    CHECK(!accounts[account].receipt || *accounts[account].receipt == accounts[account].balance);
    free(accounts[account].receipt);
    accounts[account].receipt = malloc(sizeof(long));
    *accounts[account].receipt = accounts[account].balance += amount;
    accounts[account].visits++;
}

static void teller(long id) {
    for (long i = 0; i < TRANSFERS; i++) {
        uint64_t dice = scramble(id * TRANSFERS + i);
        long from = dice % ACCOUNTS, to = (from + 1 + (dice >> 8) % (ACCOUNTS - 1)) % ACCOUNTS;
        long witness = (from + 1 + (dice >> 16) % (ACCOUNTS - 1)) % ACCOUNTS, amount = i % 100;
        visit(from, -amount);
        if (dice >> 24 & 1)
            usleep(1);
        visit(witness, 0);
        pthread_mutex_unlock(&accounts[witness].lock);
        visit(to, amount);
        pthread_mutex_unlock(&accounts[dice >> 25 & 1 ? from : to].lock);
        pthread_mutex_unlock(&accounts[dice >> 25 & 1 ? to : from].lock);
        expected[id][from] -= amount;
        expected[id][to] += amount;
    }
}

int main(void) {
    run_threads(TELLERS, teller);
    long visits = 0;
    for (long account = 0; account < ACCOUNTS; account++) {
        for (long id = 0; id < TELLERS; id++)
            accounts[account].balance -= expected[id][account];
        CHECK(accounts[account].balance == 0);
        visits += accounts[account].visits;
    }
    CHECK(visits == 3 * TELLERS * TRANSFERS);
    return pass();
}
