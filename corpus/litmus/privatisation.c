// Figure 3.6: once a node is unlinked, no section divides by the zero that its new owner stores in
// it, and no late write-back overwrites that zero.
//
// expect: elided
#include "litmus.h"

static struct node {
    long value, quotient;
} node = {1, 0}, *list = &node;

static void delete_node(void) {
    pthread_mutex_lock(lock);
    struct node *unlinked = list;
    list = NULL;
    pthread_mutex_unlock(lock);
    unlinked->value = 0;
    unlinked->quotient = 0;
}

static void update_node(void) {
    pthread_mutex_lock(lock);
    struct node *found = list;
    dawdle(200);
    if (found)
        found->quotient = 100 / found->value;
    pthread_mutex_unlock(lock);
}

static void judge(void) {
    CHECK(node.quotient == 0);
    node.value = 1;
    list = &node;
}

int main(void) {
    return run_litmus((struct litmus){4000, {delete_node, update_node}, judge});
}
