// Code on an executable stack, which is rewritten for each call, runs as it is now.
//
// build: -Wl,-z,execstack
#include "check.h"

static NOINLINE long apply(long (*function)(long), long argument) {
    escape((void *)function);
    return function(argument);
}

static NOINLINE long sum_to(long depth) {
    char room[PAGE];
    long add_depth(long sum) {
        return sum + depth;
    }
    escape(room);
    return depth == 0 ? 0 : apply(add_depth, sum_to(depth - 1));
}

int main(void) {
    // Later rounds go deeper than the stack has been before.
    for (long depth = 1; depth < 100; depth += 24)
        CHECK(sum_to(depth) == depth * (depth + 1) / 2);
    return pass();
}
