// A section runs generated code that was rewritten with no system call, before it or inside it.
//
// expect: elided
// expect: aborts dynamic_code
#include "stale.h"

int main(void) {
    void *code = map_pages(1, PROT_READ | PROT_WRITE | PROT_EXEC);
    for (int round = 0; round < 10; round++) {
        emit_return(code, round);
        check_result_in_sections(code, round);

        pthread_mutex_t *lock = fresh_mutex();
        pthread_mutex_lock(lock);
        emit_return(code, 1000 + round);
        long result = ((function *)code)();
        pthread_mutex_unlock(lock);
        CHECK(result == 1000 + round);
    }
    plain_sections();
    return pass();
}
