// An exception is caught inside its section, or leaves it and unlocks on the way.
//
// expect: elided
#include "check.h"
#include <mutex>

static std::mutex mutex;

static NOINLINE void post_and_throw(long step) {
    post_entry(step);
    if (step % 16 < 2)
        throw step;
}

static void section(long step) {
    try {
        std::lock_guard guard(mutex);
        try {
            post_and_throw(step);
        } catch (long thrown) {
            CHECK(thrown == step);
            if (step % 16 == 0)
                throw;
        }
        CHECK(step % 16 != 0);
    } catch (long thrown) {
        CHECK(thrown == step && step % 16 == 0);
    }
}

int main() {
    check_exclusion(section);
    plain_sections();
    return pass();
}
