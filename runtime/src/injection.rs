//! `--inject-aborts`: choosing the attempts to abort, and the instruction at which each one is.

use crate::start;
use crate::thread::Thread;

/// One thread's seeded choices. All zeroes is a valid value.
pub struct Injector {
    random: u64,
    /// What the last attempt's countdown started from.
    counted_from: i32,
}

/// Says whether this attempt is to be aborted, and sets its countdown. The point lies within twice
/// the length of the last attempt; one that is never reached aborts the attempt at its commit.
#[cold]
pub fn plan(thread: &mut Thread) -> bool {
    let Injector { random, counted_from } = &mut thread.section.injector;
    let last_length = counted_from.saturating_sub(thread.scratch.countdown).clamp(0, 1 << 20) as u32;
    *random = random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(2 * thread.number as u64 + 0x9e37_79b9);
    let chosen = (*random >> 48) % 100 < start::options().inject_percent.into();
    *counted_from = if chosen { ((*random >> 20) as u32 % (2 * last_length + 16)) as i32 } else { i32::MAX };
    thread.scratch.countdown = *counted_from;
    chosen
}
