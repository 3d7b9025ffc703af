// The writers of std::shared_mutex and std::shared_timed_mutex exclude their readers.
//
// expect: elided
#include "check.h"
#include <mutex>
#include <shared_mutex>

template <typename Mutex> static void section(long step) {
    static Mutex mutex;
    {
        std::shared_lock reading(mutex);
        audit_entry(~step);
    }
    std::unique_lock writing(mutex);
    post_entry(step);
}

int main() {
    check_exclusion(section<std::shared_mutex>);
    check_exclusion(section<std::shared_timed_mutex>);
    return pass();
}
