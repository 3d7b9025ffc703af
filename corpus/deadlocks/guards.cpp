// Two lock guards in opposite order, with a container that grows between them.
#include "clash.h"
#include <mutex>
#include <vector>

static std::mutex mutexes[2];
static std::vector<long> lists[2];

static NOINLINE void append_to_both(long id) {
    {
        std::lock_guard<std::mutex> mine(mutexes[id]);
        lists[id].push_back(id);
        MEET(IS_HELD(*mutexes[!id].native_handle()));
        std::lock_guard<std::mutex> theirs(mutexes[!id]);
        lists[!id].push_back(id);
    }
    finish();
}

int main() {
    run_threads(2, append_to_both);
    CHECK(lists[0].size() == 2 && lists[0] == lists[1] && lists[0][0] != lists[0][1]);
    return pass();
}
