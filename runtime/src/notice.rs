//! The one line that the runtime may print in a run.
//!
//! A program may have put anything at descriptor 2, so the line goes there only if that is still the
//! file that the run's first program started with.

use crate::{start, sys};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::general as linux;

const STANDARD_ERROR: usize = 2;
/// On the board in place of a file's identity, which is odd, when there is nothing more to be said.
const SILENCE: u64 = 2;

/// Called as each program is launched.
pub fn find_stream() {
    if let Some(board) = start::board().filter(|board| board.error_stream.load(Relaxed) == 0) {
        board.error_stream.store(sys::file_identity(STANDARD_ERROR).unwrap_or(SILENCE), Relaxed);
    }
}

#[cold]
pub fn say([first, second, third]: [&str; 3]) {
    let (Some(board), Some(file)) = (start::board(), sys::file_identity(STANDARD_ERROR)) else { return };
    if board.error_stream.compare_exchange(file, SILENCE, Relaxed, Relaxed).is_ok() && takes_output() {
        let parts =
            ["sle-run: ", first, second, third, "\n"].map(|part| [part.as_ptr().expose_provenance(), part.len()]);
        // SAFETY: the kernel only reads the parts.
        let _ = unsafe { sys::call(linux::__NR_writev, [STANDARD_ERROR, sys::input(&parts), parts.len()]) };
    }
}

/// A full pipe would stop the program, and one without a reader would kill it.
fn takes_output() -> bool {
    let mut stream = linux::pollfd { fd: STANDARD_ERROR as i32, events: linux::POLLOUT as i16, revents: 0 };
    // SAFETY: the kernel fills in the one structure.
    let polled = unsafe { sys::call(linux::__NR_poll, [sys::output(&mut stream), 1, 0]) };
    polled.is_ok() && stream.revents == stream.events
}
