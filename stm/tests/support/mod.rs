//! What the tests of this crate share.
#![allow(dead_code, reason = "each test binary uses a different part")]

use std::alloc::{Layout, alloc_zeroed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

const TIME_LIMIT: Duration = Duration::from_secs(80);

/// Runs `test`, and fails if it has not ended within the time limit.
pub fn in_time(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let worker = thread::spawn(move || {
        let _running = running;
        test();
    });
    assert_eq!(ended.recv_timeout(TIME_LIMIT), Err(RecvTimeoutError::Disconnected), "out of time");
    worker.join().unwrap_or_else(|failure| panic::resume_unwind(failure));
}

/// A value made as the runtime makes it, and too large for the stack.
///
/// # Safety
/// All zeroes is a valid `T`, and `T` is not empty.
pub unsafe fn zeroed<T>() -> Box<T> {
    // SAFETY: the layout is not empty.
    let memory = unsafe { alloc_zeroed(Layout::new::<T>()) };
    assert!(!memory.is_null());
    // SAFETY: the global allocator made it with this layout, and it holds a valid value.
    unsafe { Box::from_raw(memory.cast()) }
}
