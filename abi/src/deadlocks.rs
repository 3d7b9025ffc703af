//! What `sle-run deadlocks` shares: each thread's list of locks, which gates keep too, and the form
//! in which findings reach the journal.

use crate::catalogue::Family;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// The exit status after a deadlock that was not recovered from.
pub const STATUS: i32 = 66;
/// A thread's locks beyond this many are only counted.
pub const MOST_HOLDS: usize = 256;

/// Where glibc keeps the thread's id, from `%fs`. Were it elsewhere, gates would find no seat.
pub const THREAD_ID_AT: usize = 0x2d0;
/// A word that only robust mutexes use, and that initialising clears. See [`Hold::tag`].
pub const MUTEX_TAG_AT: usize = 24;
/// The same in a rwlock, where it is padding.
pub const RWLOCK_TAG_AT: usize = 40;

/// How a lock is held or wanted: a [`Family`] and some flags. Zero is a mutex, taken plainly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct How(pub u64);

impl How {
    /// For reading.
    pub const SHARED: u64 = 1 << 8;
    /// The holder can be rolled back to before it took the lock.
    pub const REVOCABLE: u64 = 1 << 9;
    /// The program has unlocked it, and we have not yet.
    pub const PUT_OFF: u64 = 1 << 10;
    /// Wanted by a condition wait, which cannot return without it.
    pub const CONDITION: u64 = 1 << 11;

    /// A lock of this family, for reading or not.
    pub const fn new(family: Family, shared: bool) -> Self {
        Self(family as u64 | if shared { Self::SHARED } else { 0 })
    }

    /// Whether any of `flags` is set.
    pub const fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    /// Whether the lock is of this family.
    pub const fn is(self, family: Family) -> bool {
        self.0 as u8 == family as u8
    }

    /// Whether two threads cannot have one lock in these two ways at once.
    pub const fn excludes(self, other: Self) -> bool {
        self.0 & other.0 & Self::SHARED == 0
    }
}

/// One acquisition.
#[repr(C)]
pub struct Hold {
    /// The lock's address.
    pub lock: AtomicU64,
    /// The return address of the call.
    pub site: AtomicU64,
    /// What the lock's spare word held. A lock that is nested gets a random number there, which tells
    /// it from a later lock at the same address.
    pub tag: AtomicU64,
    /// A [`How`], and zero in an unused entry.
    pub how: AtomicU64,
}

/// The locks of one thread, oldest first. A gate takes care of a mutex that is held alone.
#[repr(C)]
pub struct Holds {
    /// The kernel's id for the thread.
    pub thread: AtomicU32,
    /// How many entries are in use.
    pub depth: AtomicU32,
    /// The entries.
    pub held: [Hold; MOST_HOLDS],
}

/// Where gates look for a thread's [`Holds`].
#[repr(C)]
pub struct Seats {
    /// Always zero, which is no thread's id. An empty seat leads here.
    pub nobody: u64,
    /// By the low 16 bits of the thread's id: how far it is from this table to them.
    pub distances: [AtomicUsize; 1 << 16],
}

/// What a [`crate::journal::Kind::Finding`] is about. Each party's first lock is the one in question,
/// and the rest are those that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Topic {
    /// Each party waits for the next, and the process was ended.
    Deadlock,
    /// Likewise, but the first party was rolled back.
    Recovered,
    /// A thread waits for a lock that it holds.
    SelfDeadlock,
    /// A thread unlocked what it did not hold.
    StrayUnlock,
    /// The first party waits for the second, whose priority is lower.
    Priority,
    /// Another thread wrote what a section had yet to publish. The first "lock" is that variable.
    Race,
    /// A lock was taken with others held. This is no fault by itself.
    Nesting,
}

impl Topic {
    /// Every topic, indexed by its discriminant.
    pub const ALL: [Self; 7] = [
        Self::Deadlock,
        Self::Recovered,
        Self::SelfDeadlock,
        Self::StrayUnlock,
        Self::Priority,
        Self::Race,
        Self::Nesting,
    ];
}

/// A finding starts with a key, how often it happened, how often it was over again, its [`Topic`] and
/// the process's id. Parties follow.
pub const FINDING_WORDS: usize = 5;
/// Where the first of those counts is.
pub const TIMES: usize = 1;
/// Where the second is.
pub const TIMES_OVER: usize = 2;
/// A party starts with a thread's id, two words of its name, its [`Priority`] and its number of locks.
pub const PARTY_WORDS: usize = 5;
/// A lock is its [`crate::journal::Place`], that of the call's return, a [`How`], and a number that
/// no other lock has.
pub const LOCK_WORDS: usize = 4;

/// A thread's claim to the processor, higher for a stronger one. Zero is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(pub u64);

impl Priority {
    /// `SCHED_IDLE`.
    pub const IDLE: u64 = 1;
    /// An ordinary thread's, less its nice value.
    pub const NORMAL: u64 = 30;
    /// A real-time thread's, plus its priority.
    pub const REAL_TIME: u64 = 100;
    /// `SCHED_DEADLINE`.
    pub const DEADLINE: u64 = 200;
}

/// Nestings stop being recorded when the journal has this many words, which leaves room for the rest.
pub const NESTING_ROOM: u64 = JOURNAL_BYTES as u64 / 8 / 4 * 3;
/// The size of the journal in this mode.
pub const JOURNAL_BYTES: usize = 8 << 20;
