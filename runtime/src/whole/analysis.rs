//! What watches a whole program. `docs/tools.md` explains how to write one.

use super::calls::SystemCall;
use super::functions::Call;
use super::threads::Thread;
use super::{discover, races, tools};
use crate::start;
use sle_abi::whole;
use sle_dbt::{AppAddr, InPlace, Tool};

/// What an analysis keeps while a signal's handler runs.
pub type Kept = [u64; 4];

/// A [`Tool`], which emits code as instructions are translated, and what it does as the program runs.
///
/// Each method runs on the thread that it concerns, with signals put off, and may take locks and
/// allocate. It must not wait for application code.
#[allow(unused_variables)]
pub trait Analysis: Tool + Sync {
    /// The thread's code called out with `call_host`. The argument is what it had in `ADDRESS`, and the
    /// result goes to `VALUE`.
    fn called(&self, thread: &mut Thread, number: u32, argument: u64) -> u64 {
        0
    }

    /// A function of the catalogue is starting. Returns whether to hear of its return. This needs
    /// `Events::FUNCTIONS`, and `hears_functions` for the frontend.
    fn function_entered(&self, thread: &mut Thread, call: &Call) -> bool {
        false
    }

    /// That function has returned. One that is left by `longjmp` or unwinding never does.
    fn function_returned(&self, thread: &mut Thread, call: &Call, result: u64) {}

    /// A system call is about to be made. If a signal comes first, it is announced again after the handler.
    fn before_system_call(&self, thread: &mut Thread, call: &SystemCall) {}

    /// It has been made. A new thread or process hears of the call that made it too.
    fn after_system_call(&self, thread: &mut Thread, call: &SystemCall, result: i64) {}

    /// A signal is about to go to the application's handler, if it has one. The instruction at `pc` has yet to run,
    /// though the tool's code before it may have. Returns what the handler must not spoil.
    fn signal_arrived(&self, thread: &mut Thread, signal: u32, pc: AppAddr) -> Kept {
        Kept::default()
    }

    /// The handler has returned to that instruction.
    fn handler_returned(&self, thread: &mut Thread, kept: Kept) {}

    /// The thread is about to create one that shares its memory. The child's slots are zero.
    fn thread_created(&self, parent: &mut Thread, child: &mut Thread) {}

    /// The thread is about to run its first instruction in the cache.
    fn thread_started(&self, thread: &mut Thread) {}

    /// The thread has run its last one, and its state will go to another. Threads that end with their
    /// process are not heard of. For a child that failed to start, or that its parent waited for as
    /// with `vfork`, this runs on the parent.
    fn thread_ended(&self, thread: &mut Thread) {}

    /// The thread is about to fork. Locks that the child will need must be taken now.
    fn before_fork(&self, thread: &mut Thread) {}

    /// It has forked, and those locks can be released. In the child it is the only thread.
    fn after_fork(&self, thread: &mut Thread, in_child: bool) {}
}

impl Analysis for InPlace {}

#[inline]
pub fn chosen() -> &'static dyn Analysis {
    match start::options().whole.analysis {
        whole::Analysis::None => &InPlace,
        whole::Analysis::Counter => &tools::Counter,
        whole::Analysis::Tracer => &tools::Tracer,
        whole::Analysis::Races => &races::Races,
        whole::Analysis::Discover => &discover::Discover,
    }
}
