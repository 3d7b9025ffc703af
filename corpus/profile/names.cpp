// Two guards in a class template, reached through a chain of calls, update an object made by `new`.
#include "rivals.h"
#include <mutex>
#include <utility>

namespace bank {
std::mutex vault;

template <typename Key> struct Ledger {
    volatile long balance = 0;

    NOINLINE void deposit(long step) {
        std::lock_guard<std::mutex> held(vault); // The first guard.
        balance = balance * 3 + 1;
        dawdle(3000);
        provoke(vault.native_handle(), step);
    }

    NOINLINE void audit() {
        std::unique_lock<std::mutex> held(vault); // The second guard.
        escape(this);
    }
};
} // namespace bank

static bank::Ledger<std::pair<int, long>> *books;

static NOINLINE void teller(long step) {
    books->deposit(step);
    escape(books);
}

static NOINLINE void branch(long) {
    for (long step = 0; step < 5 * STEPS; step++)
        teller(step);
    leave_rival();
    books->audit();
    escape(books);
}

int main() {
    books = new bank::Ledger<std::pair<int, long>>; // The allocation.
    run_threads(2, branch);
    return pass();
}
