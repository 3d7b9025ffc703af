//! The memory that every process of a run shares with the frontend: requests, counters, and a
//! journal. It outlives the target, so a report survives a crash. All zeroes is an empty board.

use core::sync::atomic::{AtomicI64, AtomicU8, AtomicU32, AtomicU64, Ordering};
use sle_stm::abort::Abort;
use sle_stm::policy::Way;

/// Counters are split this many ways so that threads seldom share a cache line.
pub const SHARDS: usize = 16;
/// How many locks get a report of their own.
const LOCKS: usize = 128;

/// The life of a [`Request`]. The target makes every step but `Taken` and `Done`.
pub mod request_state {
    /// Nobody is using the slot.
    pub const FREE: u32 = 0;
    /// A target is writing it.
    pub const FILLING: u32 = 1;
    /// The thread is about to replace its program, and wants to be followed.
    pub const EXEC: u32 = 2;
    /// A library has been mapped and wants hooks.
    pub const LIBRARY: u32 = 3;
    /// The supervisor is working on it.
    pub const TAKEN: u32 = 4;
    /// The target may go on.
    pub const DONE: u32 = 5;
}

/// Something that a target asks of the supervisor.
#[repr(C, align(64))]
pub struct Request {
    /// One of [`request_state`], and a futex.
    pub state: AtomicU32,
    /// The thread that asks.
    pub thread: AtomicU32,
    /// For a library: where the process's image is, where the library starts, and where its gates
    /// can go.
    pub addresses: [AtomicU64; 3],
}

/// A counter on a cache line of its own.
#[repr(C, align(64))]
pub struct Counter(pub AtomicU64);

/// Some threads' counts for one lock.
#[repr(C, align(64))]
pub struct Counts {
    /// Sections that committed.
    pub elided: AtomicU64,
    /// Sections that took the real lock after a failed attempt.
    pub fell_back: AtomicU64,
    /// Sections that took it at once, because they were on the blacklist.
    pub paused: AtomicU64,
    /// Waits for the real lock that polling ended.
    pub polled: AtomicU64,
    /// Sections that were run ahead before they took it.
    pub ran_ahead: AtomicU64,
    /// Failed attempts, by [`Abort`].
    pub aborts: [AtomicU64; Abort::ALL.len()],
}

/// How one way of running a lock has fared.
#[repr(C)]
pub struct WayReport {
    /// The trials that it lost, and those that it won.
    pub verdicts: [AtomicU32; 2],
    /// The [`Way`] that it met last.
    pub rival: AtomicU8,
    /// Its pace then and the rival's, in ticks for each 16 sections.
    pub paces: [AtomicU64; 2],
    /// How long it has had the lock, and about how many ticks that has saved over the plain lock.
    pub ticks: AtomicU64,
    /// See [`Self::ticks`].
    pub saved: AtomicI64,
}

/// What happened to one lock in one process.
#[repr(C, align(64))]
pub struct LockReport {
    /// A hash of the process and the lock's address; zero while the slot is free.
    pub key: AtomicU64,
    /// The lock, as a [`crate::journal::Place`].
    pub lock: AtomicU64,
    /// Its address in the process that claimed the slot.
    pub address: AtomicU64,
    /// The first call seen to take it, likewise.
    pub site: AtomicU64,
    /// For each [`Abort`], a sample of the data or the instruction that caused it, likewise.
    pub culprits: [AtomicU64; Abort::ALL.len()],
    /// Its [`crate::catalogue::Family`].
    pub family: AtomicU8,
    /// Whether it is of a kind that is never elided.
    pub unsuitable: AtomicU8,
    /// The [`Way`] that won its latest trial.
    pub champion: AtomicU8,
    /// How each way has fared.
    pub ways: [WayReport; Way::ALL.len()],
    /// The counts, by shard.
    pub counts: [Counts; SHARDS],
}

/// See the module's documentation. The journal's words follow it.
#[repr(C)]
pub struct Board {
    /// The supervisor's process id, or zero once it has gone.
    pub supervisor: AtomicU32,
    /// A futex, advanced after each request.
    pub doorbell: AtomicU32,
    /// The inode of the namespace in which process ids mean what the supervisor takes them to.
    pub pid_namespace: AtomicU64,
    /// Tells the first program's standard error from other files, until the runtime has printed there.
    pub error_stream: AtomicU64,
    /// Fragments translated.
    pub fragments: AtomicU64,
    /// What else happened to whole programs.
    pub whole: crate::whole::Counts,
    /// Modules numbered so far.
    pub modules: AtomicU32,
    /// Words of the journal handed out so far.
    pub journal_used: AtomicU64,
    /// The requests.
    pub requests: [Request; 64],
    /// Real locks released, by shard.
    pub locked: [Counter; SHARDS],
    /// Locks with a report of their own.
    pub locks: [LockReport; LOCKS],
    /// All the rest.
    pub other_locks: LockReport,
}

impl Board {
    /// The report for `key`, and whether this call claimed it.
    #[inline]
    pub fn lock_report(&self, key: u64) -> (&LockReport, bool) {
        let home = sle_stm::scatter(key, LOCKS.ilog2());
        for report in (0..8).map(|probe| &self.locks[(home + probe) % LOCKS]) {
            let owner = match report.key.load(Ordering::Relaxed) {
                0 => report
                    .key
                    .compare_exchange(0, key, Ordering::Relaxed, Ordering::Relaxed)
                    .unwrap_or_else(|owner| owner),
                owner => owner,
            };
            if owner == 0 || owner == key {
                return (report, owner == 0);
            }
        }
        (&self.other_locks, false)
    }

    /// The journal of a board that is `size` bytes long in all.
    ///
    /// # Safety
    /// `board` points at that many mapped bytes, which stay mapped for `'a`.
    pub unsafe fn journal<'a>(board: *const Self, size: usize) -> crate::journal::Journal<'a> {
        let words = (size - size_of::<Self>()) / size_of::<AtomicU64>();
        // SAFETY: the caller vouches for the memory, and any bits are valid atomics.
        unsafe {
            crate::journal::Journal {
                used: &(*board).journal_used,
                words: core::slice::from_raw_parts(board.add(1).cast(), words),
            }
        }
    }
}
