//! The happens-before race detector, which knows nothing of processes or of how code is translated.
//!
//! Each thread is a [`Strand`] with a vector clock. Its time is cut into *epochs* by its releases, and each
//! access is remembered with its epoch. Two accesses race if they share a byte, one writes, and the later
//! thread's clock has not reached the earlier one's epoch.
//!
//! Wherever room or knowledge runs out, the detector assumes more order than there may be, or forgets an
//! access. So it can miss a race, but reports none that the synchronisation shown to it rules out.
#![no_std]

extern crate alloc;

mod clock;
pub mod code;
mod contexts;
mod detector;
mod objects;
pub mod sampler;
mod shadow;
mod sparse;
mod strands;

pub use contexts::{Chain, Context, Held, Trail};
pub use detector::{Access, Block, Conflict, Detector};
pub use objects::{Marks, Round};
pub use sparse::{HUGE_PAGE, Sparse};
pub use strands::{Identity, Strand};

/// What the detector needs from its surroundings.
///
/// # Safety
/// All zeroes is a free [`Self::Lock`], and [`Self::map`] does what it says.
pub unsafe trait Host: 'static {
    /// The lock for the detector's own data.
    type Lock: lock_api::RawMutex + Sync;

    /// Zeroed memory that is aligned to a page, is never taken back, and costs nothing until it is touched.
    /// If it is `transient`, a forked child finds it zeroed again.
    fn map(bytes: usize, transient: bool) -> *mut u8;

    /// Transient memory where the host's code can name it most cheaply.
    fn map_low(bytes: usize) -> *mut u8 {
        Self::map(bytes, true)
    }

    /// Says that much of the [`HUGE_PAGE`] at this address is in use.
    fn compact(_page: usize) {}

    /// Takes back the report that was given to [`Detector::doubt`] with this word.
    fn retract(report: usize);

    /// Has the thread that gave this [`Identity::bell`] hand in its accesses soon.
    fn ring(bell: usize);
}

type Mutex<H, T> = lock_api::Mutex<<H as Host>::Lock, T>;

/// Memory is tracked in aligned *granules* of this many bytes.
const GRANULE: u64 = 8;

/// The number of each granule that the bytes touch, with a bit for each of them in it.
#[inline]
fn pieces(address: u64, size: u64) -> impl Iterator<Item = (u64, u8)> {
    let (mut at, end) = (address, address.saturating_add(size));
    core::iter::from_fn(move || {
        let length = (GRANULE - at % GRANULE).min(end - at);
        let piece = (at / GRANULE, (((1u32 << length) - 1) << (at % GRANULE)) as u8);
        at += length;
        (length != 0).then_some(piece)
    })
}

/// The address of each of the granule's bytes that has a bit, and the bit.
fn each_byte(granule: u64, bytes: u8) -> impl Iterator<Item = (u64, u8)> {
    (0..GRANULE).map(move |byte| (granule * GRANULE + byte, 1 << byte)).filter(move |(_, bit)| bytes & bit != 0)
}
