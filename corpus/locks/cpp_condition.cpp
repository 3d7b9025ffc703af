// Threads take turns through both C++ condition variables. The general one unlocks and relocks the
// user's mutex around a mutex of its own.
//
// expect: elided
#include "check.h"
#include <condition_variable>
#include <mutex>

enum { TURNS = 200 };

template <typename Condition> static void take_turns(long id) {
    static std::mutex mutex;
    static Condition changed;
    static long turn;
    for (long i = 0; i < TURNS; i++) {
        std::unique_lock guard(mutex);
        changed.wait(guard, [id] { return turn % 2 == id; });
        post_entry(turn++);
        changed.notify_one();
    }
}

int main() {
    run_threads(2, take_turns<std::condition_variable>);
    run_threads(2, take_turns<std::condition_variable_any>);
    CHECK(entries_posted() == 4 * TURNS);
    plain_sections();
    return pass();
}
