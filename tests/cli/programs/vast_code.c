// More distinct code in sections than the code cache holds. The assembler generates FUNCTIONS
// functions, each of which adds one to its argument ADDITIONS times.
#include "check.h"

#define QUOTED(text) #text
#define NUMBER(macro) QUOTED(macro)

extern const char functions[], functions_end[];
__asm__(".pushsection .text\n"
        "functions:\n"
        ".rept " NUMBER(FUNCTIONS) "\n"
        "    .rept " NUMBER(ADDITIONS) "\n"
        "        incq (%rdi)\n"
        "    .endr\n"
        "    ret\n"
        ".endr\n"
        "functions_end:\n"
        ".popsection");

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct account accounts[2];

static void call_every_other(long id) {
    long size = (functions_end - functions) / FUNCTIONS;
    for (long i = id; i < FUNCTIONS; i += 2) {
        pthread_mutex_lock(&lock);
        // A fallback in the middle of a section must neither lose nor repeat this.
        accounts[id].credit += ADDITIONS;
        ((void (*)(long *))(functions + i * size))(&accounts[id].debit);
        pthread_mutex_unlock(&lock);
    }
    CHECK(accounts[id].debit == FUNCTIONS / 2 * ADDITIONS);
    CHECK(accounts[id].credit == accounts[id].debit);
}

int main(void) {
    run_threads(2, call_every_other);
    check_exclusion(ledger_section);
    return pass();
}
