//! Undoing what the runtime has done to threads and to the process.
//!
//! Both routines run while every thread is stopped in the application's own code, with no frame of
//! ours below it, and while all our memory is still mapped. Lock calls are no longer patched, but
//! the other hooks are. Either routine may run a second time, if a frontend was killed after the first.

use crate::signals;

/// Runs on each thread whose `%gs` is not zero; [`crate::thread::current`] is its state, if it has
/// any. Returns the signals that it should block again.
pub fn leave_thread() -> u64 {
    signals::leave_thread()
}

/// Runs once, after every [`leave_thread`].
pub fn leave_process() {
    signals::hand_back();
}
