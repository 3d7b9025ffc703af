// Runs the caller's work in an OpenMP critical section.
void with_lock(void (*work)(long), long step) {
#pragma omp critical(plugin)
    work(step);
}
