// Two builds that differ in VERSION have different code and constants at the same offsets.
static const volatile long constant = VERSION;
static long calls;

long version(void) {
    calls++;
    return VERSION * 100 + constant;
}

long version_calls(void) {
    return calls;
}
