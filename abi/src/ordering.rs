//! The part of the catalogue that only whole-program analyses hear of: functions other than locks by
//! which threads wait for each other.

use crate::catalogue::{Function, Library, Role};

/// What such a function does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Waits for the other threads at the barrier in its first argument.
    Barrier,
    /// Waits for the end of the thread in its first argument.
    Join,
    /// Takes from the semaphore in its first argument.
    SemaphoreWait,
    /// Gives to it.
    SemaphorePost,
    /// Wakes one or all of the threads that wait on the condition variable in its first argument.
    Notify,
    /// Ends the calling thread.
    ThreadExit,
    /// Allocates as many bytes as its first argument says, on pages of their own.
    AllocatePages,
}

const fn function(library: Library, names: &'static [&'static str], order: Order) -> Function {
    Function { library, names, role: Role::Order(order) }
}

#[rustfmt::skip]
pub(crate) const FUNCTIONS: &[Function] = {
    use {Library::*, Order::*};
    &[
        function(Glibc, &["pthread_barrier_wait"], Barrier),
        function(Glibc, &["pthread_join"], Join),
        function(Glibc, &["sem_wait"], SemaphoreWait),
        function(Glibc, &["sem_post"], SemaphorePost),
        function(Glibc, &["pthread_cond_signal", "__pthread_cond_signal"], Notify),
        function(Glibc, &["pthread_cond_broadcast", "__pthread_cond_broadcast"], Notify),
        function(Glibc, &["pthread_exit", "__pthread_exit"], ThreadExit),
        function(Allocator, &["valloc"], AllocatePages),
        function(Allocator, &["pvalloc"], AllocatePages),
    ]
};
