//! One thread's state: what its translated code writes to, and what only the host uses.

use super::kernel::Birth;
use super::library::Opaque;
use super::{is_full, links_calls, reserve};
use crate::sys;
use crate::whole::threads::Thread;
use alloc::boxed::Box;
use core::any::Any;
use core::mem::offset_of;
use core::sync::atomic::AtomicU64;
use linux_raw_sys::general as linux;
use sle_races::sampler::Sampler;
use sle_races::{Strand, Trail};

/// The slots of a thread.
pub mod slot {
    /// The address of its [`super::Area`].
    pub const AREA: usize = 0;
    /// The address of the log's first free entry.
    pub const NEXT: usize = 1;
    /// The site that the code calls out about, and the mask of a masked access.
    pub const SITE: usize = 2;
    pub const MASK: usize = 3;
    /// Not zero while the thread is in a function whose meaning is known.
    pub const QUIET: usize = 4;
    /// The stack pointer before the innermost call.
    pub const TOP: usize = 5;
    /// The back-edges that logged code may still take.
    pub const BUDGET: usize = 6;
    pub(super) const WATCHER: usize = 7;
}

/// A log is checked once it has this many entries.
pub const BATCH: usize = 512;
/// Room is looked for only at the start of a block, which has at most 16 accesses for each instruction.
const SLACK: usize = 8192;
/// Places in the code beyond this many share samplers.
pub const SAMPLERS: usize = 1 << 16;
/// A bit beside a return address: the caller is logged.
pub const CALLER_IS_LOGGED: u64 = 1 << 63;
/// How many calls are found for code that starts to be logged.
const DEEPEST: usize = 32;

/// A word for each value of a stack pointer's low 16 bits.
type ByStackPointer = [u8; (1 << u16::BITS) + size_of::<u64>()];

/// What translated code writes to. All zeroes is valid.
#[repr(C)]
pub struct Area {
    /// The log is due to be checked once its next entry is here or beyond. Other threads may lower it.
    pub limit: AtomicU64,
    /// An address and a site each.
    pub entries: [[u64; 2]; BATCH + SLACK],
    /// For each call in progress, the stack pointer of the one before and its own return address. Frames that
    /// are 64 KiB apart may spoil each other's, which only spoils the stack in a report.
    pub outer_calls: ByStackPointer,
    pub return_addresses: ByStackPointer,
    pub samplers: [Sampler; SAMPLERS],
}

fn word_for(table: &ByStackPointer, pointer: u64) -> u64 {
    table[usize::from(pointer as u16)..].first_chunk().map_or(0, |&bytes| u64::from_ne_bytes(bytes))
}

/// See the module's documentation.
pub struct Watcher {
    area: *mut Area,
    pub strand: Strand,
    pub trail: Trail,
    pub opaque: Option<Opaque>,
    /// The pairs of contexts whose conflicts have lately been dealt with.
    pub settled: [[u32; 2]; 64],
    /// What the system call in progress will create.
    pub birth: Birth,
    /// The word that the kernel clears when the thread ends, or zero.
    pub exit_word: u64,
    /// Whether all the code that it can be running tests for marks.
    pub tests_marks: bool,
    pub held_for_fork: Option<Box<dyn Any>>,
}

impl Watcher {
    /// The thread's state, which is made on first use. Each of the analysis's methods asks once for each thread.
    #[inline]
    pub fn of(thread: &mut Thread) -> &'static mut Self {
        if thread.slots[slot::WATCHER] == 0 {
            Self::install(thread);
        }
        // SAFETY: only its own thread uses the state, or its parent before it starts, and nothing interrupts either.
        unsafe { &mut *core::ptr::with_exposed_provenance_mut(thread.slots[slot::WATCHER] as usize) }
    }

    #[cold]
    fn install(thread: &mut Thread) {
        let area = reserve(size_of::<Area>(), 0).cast();
        let (strand, trail, opaque, birth, exit_word, tests_marks, held_for_fork) = Default::default();
        let settled = [[0; 2]; _];
        let watcher =
            Box::new(Self { area, strand, trail, opaque, settled, birth, exit_word, tests_marks, held_for_fork });
        thread.slots[slot::AREA] = area.expose_provenance() as u64;
        thread.slots[slot::NEXT] = watcher.first_entry();
        thread.slots[slot::WATCHER] = Box::into_raw(watcher).expose_provenance() as u64;
    }

    /// Frees the state of a thread that has been dismissed.
    pub fn remove(thread: &mut Thread) {
        let address = core::mem::take(&mut thread.slots[slot::WATCHER]) as usize;
        // SAFETY: both came from `install`, and nothing refers to them any longer.
        unsafe {
            let watcher = Box::from_raw(core::ptr::with_exposed_provenance_mut::<Self>(address));
            let _ = sys::call(linux::__NR_munmap, [watcher.area.addr(), size_of::<Area>()]);
        }
    }

    #[inline]
    pub fn first_entry(&self) -> u64 {
        (self.area.addr() + offset_of!(Area, entries)) as u64
    }

    /// The thread's code does not run while the host has this.
    #[inline]
    pub fn area(&self) -> &'static Area {
        // SAFETY: the area outlives every use of the watcher, and other threads write only its atomic.
        unsafe { &*self.area }
    }

    #[inline]
    pub fn sampler(&mut self, index: usize) -> &mut Sampler {
        // SAFETY: only this thread uses its samplers.
        unsafe { &mut (*self.area).samplers[index] }
    }

    /// Appends to a log that has just been emptied.
    #[inline]
    pub fn start_log_with(&mut self, thread: &mut Thread, entry: [u64; 2]) {
        // SAFETY: only this thread uses its log.
        unsafe { (*self.area).entries[0] = entry };
        thread.slots[slot::NEXT] = self.first_entry() + size_of_val(&entry) as u64;
    }

    /// Whether the call that was made with this stack pointer came from logged code.
    #[inline]
    pub fn caller_is_logged(&self, pointer: u64) -> bool {
        is_full() || word_for(&self.area().return_addresses, pointer) & CALLER_IS_LOGGED != 0
    }

    /// Brings the trail up to date with calls that were not logged. The log must be empty.
    pub fn find_calls(&mut self, thread: &Thread) {
        if !links_calls() {
            return;
        }
        let (area, mut pointers, mut count) = (self.area(), [0; DEEPEST], 0);
        let outer = |&pointer: &u64| Some(word_for(&area.outer_calls, pointer)).filter(|&outer| outer > pointer);
        let calls = core::iter::successors(Some(thread.slots[slot::TOP]).filter(|&top| top != 0), outer);
        for (place, pointer) in pointers.iter_mut().zip(calls) {
            (*place, count) = (pointer, count + 1);
        }
        let call = |&pointer: &u64| (pointer, word_for(&area.return_addresses, pointer) & !CALLER_IS_LOGGED);
        self.trail.set_calls(pointers[..count].iter().rev().map(call));
    }
}
