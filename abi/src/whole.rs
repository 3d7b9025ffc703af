//! The choices and the counters of a run in which whole programs stay in the cache.

use core::sync::atomic::AtomicU64;

/// What watches the program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Analysis {
    /// Nothing does.
    #[default]
    None,
    /// Counts instructions.
    Counter,
    /// Sends every memory access to the frontend.
    Tracer,
    /// Looks for data races.
    Races,
    /// Looks for locks and for critical sections.
    Discover,
}

impl Analysis {
    /// Whether the board has a [`crate::stream::Stream`].
    pub const fn streams(self) -> bool {
        matches!(self, Self::Tracer)
    }

    /// Whether the frontend finds the catalogue's functions for it.
    pub const fn hears_functions(self) -> bool {
        matches!(self, Self::Races | Self::Discover)
    }
}

/// The user's choices.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Options {
    /// What watches the program.
    pub analysis: Analysis,
    /// The size of the code cache, or zero for the default.
    pub cache_kibibytes: u32,
    /// For [`Analysis::Races`].
    pub races: crate::races::Options,
    /// For [`Analysis::Discover`].
    pub discover: crate::discover::Options,
}

/// Totals over every process of the run.
#[repr(C)]
pub struct Counts {
    /// Processes that came into the cache, by a launch, an `execve` or an attach.
    pub programs: AtomicU64,
    /// Processes that went on natively for want of memory.
    pub given_up: AtomicU64,
    /// Times that a full cache was emptied.
    pub flushes: AtomicU64,
    /// Fragments that were withdrawn because their code changed or went.
    pub withdrawn: AtomicU64,
    /// Instructions that ran where they were, one step at a time.
    pub stepped: AtomicU64,
}

/// One access in the tracer's stream is its address, and then a word with these parts.
pub mod traced {
    /// The instruction's address is in the bits below this one, and the size from it up.
    pub const SIZE_SHIFT: u32 = 48;
    /// It reads.
    pub const READS: u64 = 1 << 62;
    /// It writes.
    pub const WRITES: u64 = 1 << 63;
}
