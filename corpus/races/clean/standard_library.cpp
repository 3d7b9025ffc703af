// The C++ library's ways of sharing data.
#include "races/turns.h"
#include <atomic>
#include <barrier>
#include <condition_variable>
#include <future>
#include <iostream>
#include <latch>
#include <map>
#include <memory>
#include <semaphore>
#include <shared_mutex>
#include <stdexcept>
#include <thread>
#include <vector>

static const std::string &greeting() {
    static const std::string text(100, 'x');
    return text;
}

static void containers_and_pointers() {
    std::map<int, std::string> names;
    std::shared_mutex lock;
    std::once_flag once;
    std::latch done(THREADS);
    std::barrier phase(THREADS);
    std::binary_semaphore token(1);
    long setting = 0, passes = 0, cells[THREADS];
    auto shared = std::make_shared<std::vector<int>>(100, 1);
    std::vector<std::jthread> threads;
    for (int id = 0; id < THREADS; id++)
        threads.emplace_back([&, id, shared] {
            std::call_once(once, [&] { setting = 7; });
            for (int i = 0; i < 2000; i++) {
                auto copy = shared;
                CHECK(setting == 7 && (*copy)[i % 100] == 1 && greeting().size() == 100);
                if (i % 8 == 0) {
                    std::unique_lock guard(lock);
                    names[i % 64] = std::to_string(i) + greeting();
                } else {
                    std::shared_lock guard(lock);
                    CHECK(!names.count(i % 64) || names.at(i % 64).size() > 100);
                }
            }
            cells[id] = id;
            phase.arrive_and_wait();
            CHECK(cells[THREADS - 1 - id] == THREADS - 1 - id);
            std::cout << "" << std::flush;
            token.acquire();
            passes++;
            token.release();
            done.count_down();
        });
    shared.reset();
    done.wait();
    CHECK(passes == THREADS);
}

static void futures() {
    std::promise<std::string> promise;
    auto failing = std::async(std::launch::async, [] { throw std::runtime_error(greeting()); });
    std::jthread setter([&] { promise.set_value(greeting()); });
    CHECK(promise.get_future().get() == greeting());
    try {
        failing.get();
    } catch (const std::exception &error) {
        CHECK(error.what() == greeting());
    }
}

// Its indices are only ever loaded and stored.
static void ring() {
    struct Ring {
        long items[8];
        std::atomic<long> head, tail;
    };
    auto ring = std::make_unique<Ring>();
    std::jthread producer([&] {
        for (long i = 0; i < 20000; sched_yield())
            for (; i < 20000 && i - ring->head.load(std::memory_order_acquire) < 8; i++) {
                ring->items[i % 8] = i;
                ring->tail.store(i + 1, std::memory_order_release);
            }
    });
    for (long i = 0; i < 20000; sched_yield())
        for (; i < ring->tail.load(std::memory_order_acquire); i++) {
            CHECK(ring->items[i % 8] == i);
            ring->head.store(i + 1, std::memory_order_release);
        }
}

int main() {
    containers_and_pointers();
    futures();
    ring();
    return pass();
}
