// The C++ mutexes exclude through their guards, including scoped_lock's deadlock avoidance.
//
// expect: elided
#include "check.h"
#include <mutex>

static std::mutex first, second;
static std::recursive_mutex recursive;
static std::timed_mutex timed;

static void guarded(long step) {
    std::lock_guard guard(first);
    post_entry(step);
}

static void in_either_order(long step) {
    std::scoped_lock guard(step % 2 ? first : second, step % 2 ? second : first);
    post_entry(step);
}

static void reentered(long step) {
    std::lock_guard outer(recursive);
    std::lock_guard inner(recursive);
    post_entry(step);
}

static void with_timeout(long step) {
    std::unique_lock guard(timed, std::chrono::hours(1));
    CHECK(guard.owns_lock());
    post_entry(step);
}

int main() {
    for (auto section : {guarded, in_either_order, reentered, with_timeout})
        check_exclusion(section);
    return pass();
}
