//! The errands by which a running process comes into the cache, and leaves it again.
//!
//! Between any two of them the process can run on: a thread that has state but is not in the cache is
//! treated as one that has none.

use super::threads::{self, Thread};
use super::{calls, code, count, signals};
use crate::frames::Stack;
use crate::start;
use core::sync::atomic::Ordering;
use sle_dbt::AppAddr;
use sle_dbt::whole::Context;

/// Returns the value for the thread's `%gs`.
pub fn prepare_thread(pc: u64, sequence_area: u64) -> Option<usize> {
    code::start()?;
    let thread = threads::adopt(AppAddr(pc))?;
    thread.sequence_area = sequence_area;
    Some(thread.address())
}

pub fn take_over() -> usize {
    start::setup()
        .system_call
        .iter()
        .zip(calls::way_out())
        .for_each(|(field, address)| field.store(address, Ordering::Relaxed));
    signals::take_over();
    count(|counts| &counts.programs, 1);
    Context::adoption_routine() as usize
}

/// Returns whether it could be done just now.
pub fn release() -> bool {
    code::try_release()
}

/// For a thread that was prepared and never came into the cache.
pub fn leave_thread() {
    if let Some(thread) = Stack::exchange(None).as_ref().and_then(Thread::owning) {
        // SAFETY: the state is this thread's own, and it is running an errand.
        Stack::exchange(Some(&unsafe { &*thread }.signals.alternate.real()));
    }
}

pub fn leave_process() {
    signals::hand_back();
}
