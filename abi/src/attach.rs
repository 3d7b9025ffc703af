//! What lets the frontend put the runtime into a running process, and take it out again.
//!
//! All that is needed to take it out is kept in the process itself, so any later `sle-run` can.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};

/// Runs the [`Errand`] in `rdi`, with arguments in `rsi`, `rdx` and `rcx`, on a stack of its own and
/// keeping the vector registers. It then jumps to `r12`, with the result in `rdi` and the number of
/// a harmless system call in `rax`.
pub const ERRAND_SYMBOL: &str = "sle_errand";

/// While a frame of the runtime waits for application code to return, one of its words holds its own
/// address xor this. Return addresses would not do: stale ones linger in uninitialised variables.
pub const FRAME_MARK: u64 = 0x5e1e_c7ed_f4a3_e5a7;

/// The signals that a speculating thread may have unblocked although the application blocked them.
pub const BORROWED_SIGNALS: u64 = 1 << 3 | 1 << 6 | 1 << 7 | 1 << 10;

/// The most stack that `pthread_create` and its callees are taken to use.
pub const CREATION_DEPTH: u64 = 4096;

/// Something that a borrowed thread does, with its signals blocked, while the others are stopped.
#[derive(Clone, Copy, Debug)]
#[repr(u64)]
pub enum Errand {
    /// Gets to know the process, from the program's headers, their number, and the vDSO.
    Adopt,
    /// Maps a new memory file as large as the board, and returns its address or zero. The frontend
    /// opens the file as the errand closes it, which works across users and namespaces.
    MakeBoard,
    /// Maps room for gates at an address if that is free, and returns where it is, or zero.
    MapGates,
    /// Stops trusting the code and constants between two addresses.
    Distrust,
    /// Says that the memory between two addresses is mapped elsewhere too.
    MindAlias,
    /// Says that this thread may be in `pthread_create`, whose code is between two addresses.
    MindCreation,
    /// Gives this thread state in a whole-program cache, to go on at an address, with its area for
    /// restartable sequences if it has one. Returns that state's address, or zero.
    PrepareThread,
    /// Puts our signal handler in front of a whole program's, and returns where each thread must go to
    /// come into the cache.
    TakeOver,
    /// Has each thread of a whole program go back to its own code as soon as it runs. Returns zero if a
    /// stopped thread is in the way.
    Release,
    /// Undoes what was done to this thread, and returns the signals that it should block again.
    LeaveThread,
    /// Undoes what was done to the whole process, other than patches and mappings.
    LeaveProcess,
    /// Unmaps everything but the image.
    Unmap,
}

/// One mapping. It is free while its size is zero, and complete once its start is not.
#[derive(Default)]
#[repr(C)]
pub struct Span {
    start: AtomicU64,
    size: AtomicU64,
}

impl Span {
    /// Records a mapping here, unless there is one already.
    pub fn fill(&self, start: u64, size: u64) -> bool {
        let claimed = self.size.compare_exchange(0, size, Ordering::SeqCst, Ordering::Relaxed).is_ok();
        if claimed {
            self.start.store(start, Ordering::SeqCst);
        }
        claimed
    }

    /// Forgets the mapping.
    pub fn clear(&self) {
        self.start.store(0, Ordering::SeqCst);
        self.size.store(0, Ordering::SeqCst);
    }

    /// The mapping's addresses, if there is one.
    pub fn get(&self) -> Option<Range<u64>> {
        let start = self.start.load(Ordering::SeqCst);
        (start != 0).then(|| start..start.saturating_add(self.size.load(Ordering::SeqCst)))
    }
}

/// The mappings that a forked child does not inherit. The kernel zeroes this page in one.
#[repr(C, align(4096))]
pub struct Uninherited(pub [Span; UNINHERITED]);

/// Two views of each part of the code cache.
pub const UNINHERITED: usize = 4;

/// Enough for every thread's state, and as much again.
pub const MOST_MAPPINGS: usize = 8192;

/// Every mapping that the runtime has made.
#[repr(C)]
pub struct Mappings {
    /// The views of the code cache.
    pub uninherited: Uninherited,
    /// How many of `spans` have ever been used.
    pub used: AtomicU64,
    /// The others.
    pub spans: [Span; MOST_MAPPINGS],
}

/// Who attached, and how far things have got. Only frontends use it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Tenure {
    /// The frontend's process namespace, id and start time, or zeroes once it has let go.
    pub holder: [u64; 3],
    /// A hash of the options.
    pub options: u64,
    /// One of [`stage`].
    pub stage: u64,
}

/// The values of [`Tenure::stage`].
pub mod stage {
    /// Being put in or taken out, and fit only to be removed.
    pub const PARTIAL: u64 = 0;
    /// Complete, except that lock calls may no longer be patched.
    pub const WHOLE: u64 = 1;
    /// Nothing refers to it, and some of its memory may be gone.
    pub const UNUSED: u64 = 2;
}
