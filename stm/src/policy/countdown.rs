//! Counting a real lock's sections in its gate. A trip to the runtime for each would slow short sections so much that
//! a trial would no longer time the lock.
//!
//! Each acquisition takes one off a countdown, and goes to the runtime when that runs out. A countdown is chosen by the
//! thread pointer and the stripe, so it is seldom shared, and then only miscounts.

use super::{STRIPE_FACTOR, stripe_of};
use crate::sync::Line;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

/// A countdown is this many top bits of the product of [`STRIPE_FACTOR`] and the sum of the stripe and the thread
/// pointer, the latter shifted right by [`THREAD_SHIFT`].
pub const COUNTDOWN_BITS: u32 = 9;
/// See [`COUNTDOWN_BITS`].
pub const THREAD_SHIFT: u32 = 12;

#[repr(C)]
pub(super) struct Countdown {
    /// First, where the gate finds it.
    left: AtomicI32,
    granted: AtomicI32,
}

pub(super) struct Countdowns([Line<Countdown>; 1 << COUNTDOWN_BITS]);

impl Countdowns {
    pub fn of(&self, thread_pointer: u64, lock: u64) -> &Countdown {
        let sum = ((thread_pointer >> THREAD_SHIFT) as u32).wrapping_add(stripe_of(lock) as u32);
        &self.0[(sum.wrapping_mul(STRIPE_FACTOR) >> (32 - COUNTDOWN_BITS)) as usize].0
    }
}

impl Countdown {
    /// The acquisitions since the last grant, this one included. Some gates do not count.
    pub fn used(&self) -> u32 {
        self.granted.load(Relaxed).wrapping_sub(self.left.load(Relaxed)).clamp(1, 1 << 16) as u32
    }

    /// Lets so many acquisitions pass.
    pub fn grant(&self, acquisitions: u32) {
        self.granted.store(acquisitions as i32, Relaxed);
        self.left.store(acquisitions as i32, Relaxed);
    }
}
