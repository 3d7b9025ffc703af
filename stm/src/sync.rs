//! The atomics that shared structures are built from: the processor's, or loom's models of them.

#[cfg(not(loom))]
pub use core::sync::atomic::{AtomicU64, Ordering, fence};
#[cfg(loom)]
pub use loom::sync::atomic::{AtomicU64, Ordering, fence};

/// Keeps a value on a cache line of its own.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Line<T>(pub T);

/// What [`scatter`] multiplies by.
pub const SCATTER_FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;

/// The top `bits` bits of a multiplicative hash.
pub const fn scatter(key: u64, bits: u32) -> usize {
    (key.wrapping_mul(SCATTER_FACTOR) >> (64 - bits)) as usize
}
