//! What the frontend writes into the image: the options, and the functions that it found.

use crate::attach::{Mappings, Tenure};
use crate::catalogue::{Allocation, FUNCTIONS, Patience, Role};
use crate::recording::Recording;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use sle_stm::order::Order;
use sle_stm::policy::Way;

/// The image's [`Setup`].
pub const SETUP_SYMBOL: &str = "SLE_SETUP";
/// The image's [`sle_stm::policy::Policy`].
pub const POLICY_SYMBOL: &str = "SLE_POLICY";
/// Where a patched function goes, with its index in [`Setup::hooks`] in `eax`.
pub const ENTRY_SYMBOL: &str = "sle_entry";
/// Where a profile sends calls that wait for a lock as long as it takes, likewise.
pub const EXPRESS_SYMBOL: &str = "sle_express";
/// Added to that index when a watched function has returned; its result is then the first argument.
pub const RETURNED: u32 = 1 << 16;
/// How far before a function's `original` the code starts that also has its return watched.
pub const WATCH_BYTES: u64 = 14;
/// The most functions that one process can have hooked.
pub const MOST_HOOKS: usize = 512;
/// The room for the gates of one module.
pub const GATE_BYTES: usize = 320 * 1024;

/// The length of the jump that a patch writes.
pub const JUMP_BYTES: usize = 5;

/// A patch that changes while threads run lies within an aligned block of this many bytes.
pub const SWITCHED_BLOCK: u64 = 16;

/// When to speculate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Elide {
    /// Where it pays.
    #[default]
    Auto,
    /// Wherever it is safe.
    Always,
    /// Nowhere: sections run from the cache under their real locks.
    Never,
    /// Nowhere: sections are timed, and some are traced, under their real locks.
    Profile,
    /// Nowhere: the whole program runs from the cache, and nothing is patched.
    Whole,
    /// Nowhere: threads note their real locks, and look for a cycle before they wait.
    Deadlocks,
    /// Likewise, and sections buffer their stores so that a cycle can be undone.
    Recover,
}

impl Elide {
    /// Whether this is a mode of `sle-run deadlocks`.
    pub const fn finds_deadlocks(self) -> bool {
        matches!(self, Self::Deadlocks | Self::Recover)
    }
}

/// The user's choices.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Options {
    /// When to speculate.
    pub elide: Elide,
    /// When reads are replayed.
    pub order: Order,
    /// Whether heap pages may be tagged private.
    pub private_heap: bool,
    /// For each [`Way`], whether locks may not be run in it.
    pub forbidden: [bool; Way::ALL.len()],
    /// The share of attempts to abort on purpose.
    pub inject_percent: u8,
    /// Whether to count sections on the board.
    pub count: bool,
    /// Whether to put each fragment's code in the journal.
    pub dump: bool,
    /// Whether to say there where each piece of our code is.
    pub perf_map: bool,
    /// Whether to ask for hooks in every library, whatever its name.
    pub every_library: bool,
    /// Whether to put lessons in the journal.
    pub learn: bool,
    /// For a profile, the sections in each phase: timing, silent, tracing, silent.
    pub phases: [u32; 4],
    /// For [`Elide::Whole`].
    pub whole: crate::whole::Options,
}

impl Options {
    /// Whether locks may be run in `way`.
    #[inline]
    pub const fn allows(&self, way: Way) -> bool {
        !self.forbidden[way as usize]
    }

    /// Whether the frontend looks for the catalogue's functions.
    pub const fn wants_functions(&self) -> bool {
        !matches!(self.elide, Elide::Whole) || self.whole.analysis.hears_functions()
    }

    /// How much of the end of the board is a [`Recording`] or a [`crate::stream::Stream`].
    pub const fn recording_bytes(&self) -> usize {
        match self.elide {
            Elide::Profile => size_of::<Recording>(),
            Elide::Whole if self.whole.analysis.streams() => size_of::<crate::stream::Stream>(),
            _ => 0,
        }
    }
}

/// The facts about one process that the runtime starts from.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Start {
    /// The user's choices.
    pub options: Options,
    /// Where the program would have started. Zero if it was already running.
    pub entry: u64,
    /// The dynamic loader's `_r_debug`, or zero.
    pub loader_state: u64,
    /// The program's own `sle_run_private_ranges`, or zero.
    pub marked_ranges: u64,
    /// An array of [`crate::journal::Hint`].
    pub hints: u64,
    /// Its length.
    pub hint_count: u64,
    /// The size of the board with its journal.
    pub board_size: u64,
    /// A path by which the board can be opened, ending in a zero.
    pub board_path: [u8; 48],
}

/// The change to one function's code.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Patch {
    /// Where it is, or zero if the function is left as it is.
    pub at: u64,
    /// The end of the instructions that moved to the gate.
    pub end: u64,
    /// How many bytes change: a jump's, and one more if it has a prefix.
    pub length: usize,
    /// The jump to the gate, and what was there before.
    pub bytes: [[u8; JUMP_BYTES + 1]; 2],
    /// Whether it is left for the runtime to put in and take out.
    pub is_dormant: bool,
}

impl Patch {
    /// The jump to the gate.
    pub fn jump(&self) -> &[u8] {
        &self.bytes[0][..self.length.min(JUMP_BYTES + 1)]
    }

    /// Where the jump goes, if there is one.
    pub fn gate(&self) -> Option<u64> {
        let distance = i32::from_le_bytes(*self.jump().last_chunk()?);
        Some((self.at + self.length as u64).wrapping_add_signed(distance.into()))
    }

    /// What was there before.
    pub fn replaced(&self) -> &[u8] {
        &self.bytes[1][..self.length.min(JUMP_BYTES + 1)]
    }

    /// The address behind the jump's prefix, if it has one. A function whose return is watched
    /// returns there: an unwinder takes that for a frame with nothing in it, so cancellation works.
    pub fn landing(&self) -> Option<u64> {
        (self.length > JUMP_BYTES).then_some(self.at + 1)
    }

    /// Whether a thread that is about to run the instruction at `address` could run into the jump's bytes.
    pub fn strands(&self, address: u64) -> bool {
        self.at < address && address < self.end
    }
}

/// One function in this process. Addresses are zero for what is missing.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Hook {
    /// Its address. The runtime clears this when the library is unloaded.
    pub entry: AtomicU64,
    /// Code that does what it did before it was patched.
    pub original: u64,
    /// The `original` of each of the functions that [`relatives`] names, in the same module.
    pub relatives: [u64; 3],
    /// Its index in [`FUNCTIONS`].
    pub function: u64,
    /// How it is patched.
    pub patch: Patch,
    /// What it has if it is not one of the catalogue's functions.
    pub site: crate::sites::Site,
}

impl Hook {
    /// What the function means.
    #[inline]
    pub fn role(&self) -> Role {
        FUNCTIONS[self.function as usize].role
    }
}

/// The functions that the runtime calls on behalf of one with `role`. For a lock they are the one
/// that releases, the one that tries, and the one that tries for reading; for an allocator they are
/// `free`, `malloc` and `malloc_usable_size`.
pub const fn relatives(role: Role) -> Option<[Role; 3]> {
    match role {
        Role::Acquire { family, .. } | Role::Release(family) => Some([
            Role::Release(family),
            Role::Acquire { family, shared: false, patience: Patience::Try },
            Role::Acquire { family, shared: true, patience: Patience::Try },
        ]),
        Role::Allocate(_) => Some([
            Role::Allocate(Allocation::Free),
            Role::Allocate(Allocation::Malloc),
            Role::Allocate(Allocation::UsableSize),
        ]),
        Role::Wait(_) | Role::Serve(_) | Role::Order(_) => None,
    }
}

/// The part of the image that the frontend fills in.
#[repr(C)]
pub struct Setup {
    /// Written once, before the runtime starts.
    pub start: Start,
    /// The address of the board in this process, or zero. Set by the runtime.
    pub board: AtomicU64,
    /// Whether some dormant patch may be out. Raised by the frontend too, before the library's code has run.
    pub is_dormant: AtomicBool,
    /// How many hooks are complete. Raised after they are written and before they are patched in.
    pub hook_count: AtomicU32,
    /// The hooks.
    pub hooks: [Hook; MOST_HOOKS],
    /// All zeroes in a process that was launched.
    pub tenure: Tenure,
    /// For a whole program, the instruction that makes its system calls, and where a thread that is
    /// about to run that can go instead to put the call off. Set by the runtime.
    pub system_call: [AtomicU64; 2],
    /// Kept by the runtime.
    pub mappings: Mappings,
    /// Likewise.
    pub seats: crate::deadlocks::Seats,
}
