//! What a profiled run leaves at the end of the board. All zeroes is an empty recording.
//!
//! Nearly everything here has one writer, so it is updated without locked instructions. Its size is
//! fixed, and pages that are not touched cost nothing. Times are in ticks of the time-stamp counter.

mod blocks;
mod lane;
mod timings;

pub use blocks::{Block, Blocks};
pub use lane::{Event, Lane, Word};
pub use timings::{BUCKETS, LONG, Timings, bucket_bounds};

use crate::board::Counter;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// The most combinations of a thread, a call site and a lock.
pub const TALLIES: usize = 16384;
/// The most threads that are alive at once, over all processes.
pub const RECORDERS: usize = 4096;
/// How many of those also report traces, stacks and a timeline.
pub const LANES: usize = 128;
/// How many of the sections that it waited behind a tally tells apart.
pub const HOLDERS: usize = 8;
/// The most distinct words in one trace.
pub const MOST_WORDS: usize = 12288;

/// A number that one thread changes and anybody reads.
#[derive(Default)]
#[repr(transparent)]
pub struct Gauge(AtomicU64);

impl Gauge {
    /// Its value.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Changes it.
    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Adds to it.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

/// What a thread can be doing with a lock. It indexes [`Tally::timings`] and [`Recorder::busy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doing {
    /// Waiting for it.
    Waiting,
    /// Holding it.
    Holding,
    /// Waiting on a condition variable.
    Sleeping,
}

impl Doing {
    /// Every one, indexed by its discriminant.
    pub const ALL: [Self; 3] = [Self::Waiting, Self::Holding, Self::Sleeping];
}

/// The bits of [`Tally::flags`].
pub mod flag {
    /// The other fields that describe the tally have been written.
    pub const READY: u64 = 1;
    /// The lock is taken for reading.
    pub const SHARED: u64 = 2;
    /// The lock is of a kind that is never elided.
    pub const UNSUITABLE: u64 = 4;
    /// The lock was counted with others until it became contended.
    pub const LATE: u64 = 8;
}

/// One thread's use of one lock from one call site.
#[repr(C, align(64))]
pub struct Tally {
    /// Calls that got the lock.
    pub acquisitions: Gauge,
    /// Traces begun.
    pub traces: Gauge,
    /// The call's return address, as a [`crate::journal::Place`].
    pub site: Gauge,
    /// The lock's address, or zero for all the locks at this site that have no tallies of their own.
    pub lock: Gauge,
    /// The number of the address space, as in [`crate::journal::Kind::Mapped`].
    pub space: Gauge,
    /// The index of the thread's [`Recorder`].
    pub recorder: Gauge,
    /// The lock's [`crate::catalogue::Family`].
    pub family: Gauge,
    /// See [`flag`].
    pub flags: Gauge,
    /// Calls that got the lock after waiting.
    pub contentions: Gauge,
    /// Calls that did not get it.
    pub failures: Gauge,
    /// The sum of the threads that calls found at the lock.
    pub queue: Gauge,
    /// When a call stack was last sampled, and the contentions before that.
    pub sampled: [Gauge; 2],
    /// The sites of the holders that it waited behind, and for how long.
    pub holders: [[Gauge; 2]; HOLDERS],
    /// By [`Doing`].
    pub timings: [Timings; 3],
}

/// A succession of threads: when one ends, a new one takes its recorder over.
#[repr(C, align(128))]
pub struct Recorder {
    /// The present thread's first and latest use of a lock.
    pub first: Gauge,
    /// See [`Self::first`].
    pub last: Gauge,
    /// When the thread's latest [`Event::Activity`] ended.
    pub reported: Gauge,
    /// Its short waits and holds since then, by [`Doing`].
    pub busy: [Gauge; 3],
    /// While it is blocked: one more than the tally's index, the [`Doing`], since when, and the
    /// holder's site.
    pub blocked: [Gauge; 4],
    /// How many threads there have been, and the time from first to last use for all but the present.
    pub threads: Gauge,
    /// See [`Self::threads`].
    pub earlier: Gauge,
}

/// What the threads at the locks with one hash know of each other.
#[repr(C, align(64))]
pub struct Seat {
    /// The site of the latest holder.
    pub holder: Gauge,
    /// The time that holders have spent being traced.
    pub traced: AtomicU64,
}

/// The part of a [`Seat`] that only waiting threads write.
#[repr(C, align(64))]
pub struct Queue {
    /// How many are waiting.
    pub waiting: AtomicU32,
    /// The last lock without tallies of its own that was contended, and how often in a row.
    pub unnamed: [Gauge; 2],
}

/// Where the cycle of timing, silence, tracing and silence stands.
#[repr(C, align(64))]
pub struct Cycle {
    /// How many phases have ended.
    pub phase: AtomicU64,
    /// When the latest round of tracing began, and when the next may.
    pub began: Gauge,
    /// See [`Self::began`].
    pub rest_until: Gauge,
    /// The same, as set by the frontend to bound its own work.
    pub analyst_rests_until: Gauge,
}

/// See the module's documentation.
#[repr(C, align(4096))]
pub struct Recording {
    /// See [`Cycle`].
    pub cycle: Cycle,
    /// Sections counted in the present phase.
    pub sections: Counter,
    /// How many address spaces, recorders and tallies have been asked for.
    pub spaces: AtomicU64,
    /// See [`Self::spaces`].
    pub recorders_used: AtomicU64,
    /// See [`Self::spaces`].
    pub tallies_used: AtomicU64,
    /// Calls that took a lock unrecorded.
    pub missed: AtomicU64,
    /// The keys of the locks that have tallies of their own, hashed, with [`flag::LATE`] in the top byte.
    pub named_locks: [AtomicU64; 8192],
    /// By a hash of a site: how many locks it has named, and how many traces it has been granted.
    pub quotas: [[AtomicU32; 2]; 4096],
    /// By a hash of the lock.
    pub seats: [(Seat, Queue); 1024],
    /// See [`Recorder`].
    pub recorders: [Recorder; RECORDERS],
    /// See [`Tally`].
    pub tallies: [Tally; TALLIES],
    /// See [`Blocks`].
    pub blocks: Blocks,
    /// The lanes of the first recorders.
    pub lanes: [Lane; LANES],
}

impl Recording {
    /// The recording at the end of the board at `board`, which is `size` bytes long in all.
    ///
    /// # Safety
    /// That many bytes are mapped there for `'a`, and were sized for a profile.
    pub unsafe fn of<'a>(board: *const u8, size: usize) -> &'a Self {
        // SAFETY: the caller vouches for the memory, and any bits are valid atomics.
        unsafe { &*board.add(size - size_of::<Self>()).cast() }
    }
}
