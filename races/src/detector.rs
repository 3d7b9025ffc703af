//! The detector as its host uses it: accesses, synchronisation, and the lives of threads and memory.
//!
//! A thread may hand in its accesses late and in batches, provided that it does so before its next release.
//! It may likewise acquire late, which only adds order. A release must come before the store that makes it.

use crate::contexts::{Chain, Context, Contexts, Trail};
use crate::objects::{Marks, Objects, Round};
use crate::shadow::{Cell, Shadow};
use crate::sparse::Sparse;
use crate::strands::{Identity, Slots, Strand};
use crate::{GRANULE, Host, pieces};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The word for a block has its size, above this many bits for its stack and a flag.
const SIZE_SHIFT: u32 = 24;
const FREED: u64 = 1 << (SIZE_SHIFT - 1);
/// How far before an address the start of its block is looked for.
const LARGEST_NAMED_BLOCK: u64 = 1 << 30;

/// An access that is about to be checked.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// Its first byte.
    pub address: u64,
    /// How many it covers.
    pub size: u64,
    /// Whether it changes them.
    pub writes: bool,
    /// From [`Detector::context`].
    pub context: u32,
}

/// Two accesses that nothing orders.
#[derive(Clone, Copy)]
pub struct Conflict {
    /// The first byte that they share.
    pub address: u64,
    /// In the order that they were handed in.
    cells: [Cell; 2],
}

impl Conflict {
    /// The numbers of their contexts.
    pub fn contexts(&self) -> [u32; 2] {
        self.cells.map(Cell::context)
    }
}

/// Memory that came from an allocator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    /// Where it is.
    pub extent: Range<u64>,
    /// The calls that asked for it.
    pub origin: Chain,
    /// Whether it has been given back.
    pub is_freed: bool,
}

/// What all the threads of a process share.
pub struct Detector<H: Host> {
    shadow: Shadow<H>,
    objects: Objects<H>,
    slots: Slots<H>,
    contexts: Contexts<H>,
    /// By their first granule.
    blocks: Sparse<AtomicU64, H>,
}

impl<H: Host> Default for Detector<H> {
    fn default() -> Self {
        // SAFETY: the items are atomics.
        let blocks = unsafe { Sparse::new() };
        Self { shadow: Shadow::new(), objects: Objects::new(), slots: Slots::new(), contexts: Contexts::new(), blocks }
    }
}

/// Accesses.
impl<H: Host> Detector<H> {
    /// Starts a batch of accesses, and says whether they are to be checked.
    #[inline]
    pub fn begin(&self, strand: &mut Strand, is_empty: bool) -> bool {
        if strand.is_published && !is_empty {
            self.slots.tick(strand);
        }
        !self.slots.catch_up(strand) && strand.slot.is_some()
    }

    /// Says that `address` will soon be checked.
    #[inline]
    pub fn expect(&self, address: u64) {
        self.shadow.prefetch(address);
    }

    /// The number for an access by this thread at `site`, which is any word but zero.
    #[inline(always)]
    pub fn context(&self, trail: &mut Trail, site: u64) -> u32 {
        self.contexts.number(trail, site)
    }

    /// Checks one access of a batch, and remembers it.
    #[inline(always)]
    pub fn check(&self, strand: &Strand, access: Access, mut race: impl FnMut(Conflict)) {
        let Some(slot) = strand.slot else { return };
        let new = Cell::new(slot, strand.clock.get(slot), access.context, access.writes);
        for (granule, bytes) in pieces(access.address, access.size) {
            self.shadow.record(granule, new.of_bytes(bytes), &strand.clock, &mut |old| {
                let address = granule * GRANULE + u64::from(old.bytes().trailing_zeros());
                if self.is_sure(strand, address) {
                    race(Conflict { address, cells: [old, new] });
                }
            });
        }
    }

    #[cold]
    fn is_sure(&self, strand: &Strand, address: u64) -> bool {
        !self.slots.is_overtaken(strand) && !self.objects.is_marked(address)
    }
}

/// Synchronisation.
impl<H: Host> Detector<H> {
    /// Puts what the thread has done before whoever later acquires any of these bytes.
    #[inline]
    pub fn release(&self, strand: &mut Strand, address: u64, size: u64) {
        strand.is_published = true;
        self.objects.release(address, size, &strand.clock);
    }

    /// Puts the releases of these bytes before what the thread does next.
    #[inline]
    pub fn acquire(&self, strand: &mut Strand, address: u64, size: u64) {
        self.objects.acquire(address, size, &mut strand.clock);
    }

    /// Does both, for an instruction that is about to read and write the bytes. Its late acquisition is not enough:
    /// what it writes may let another thread free them first.
    #[inline]
    pub fn exchange(&self, strand: &mut Strand, address: u64, size: u64) {
        strand.is_published = true;
        self.objects.exchange(address, size, &mut strand.clock);
    }

    /// Puts all that other threads have done so far before what this one does next.
    pub fn acquire_everything(&self, strand: &mut Strand) {
        let everything = self.slots.everything(strand);
        strand.clock.join(&everything);
    }

    /// The thread comes to a barrier. Returns the round for [`Self::depart`].
    pub fn arrive(&self, strand: &mut Strand, barrier: u64) -> Round {
        strand.is_published = true;
        self.objects.arrive(barrier, &strand.clock)
    }

    /// The thread has passed a barrier that waits for this many. Another may have freed that since.
    pub fn depart(&self, strand: &mut Strand, barrier: u64, round: Round, parties: u32) {
        if !self.objects.depart(barrier, round, parties, &mut strand.clock) {
            self.acquire_everything(strand);
        }
    }

    /// Marks bytes as those of an atomic variable: no race on them is reported, and the host is to take plain
    /// loads and stores of them for acquisitions and releases. An earlier store released nothing. If one is on
    /// record, or `is_awaited` makes one likely, everything so far counts as released.
    #[inline]
    pub fn mark(&self, strand: &Strand, address: u64, size: u64, is_awaited: bool) {
        for (granule, bytes) in pieces(address, size) {
            self.objects.mark(granule, bytes, || {
                let was_stored = is_awaited || self.shadow.has_unordered_write(granule, bytes, &strand.clock);
                was_stored.then(|| self.slots.everything(strand))
            });
        }
    }

    /// Whether the byte is marked.
    #[inline]
    pub fn is_marked(&self, address: u64) -> bool {
        self.objects.is_marked(address)
    }

    /// Has the host take a report back if its address is marked before the memory is next reused.
    pub fn doubt(&self, address: u64, report: usize) {
        self.objects.doubt(address, report);
    }

    /// The tables by which translated code can tell that an address is not marked.
    pub fn marks(&self) -> Marks {
        self.objects.marks()
    }
}

/// Threads and memory.
impl<H: Host> Detector<H> {
    /// Has the thread's accesses checked from now on, if there is room. Returns whether there was.
    pub fn admit(&self, strand: &mut Strand, identity: Identity) -> bool {
        self.slots.admit(strand, identity);
        strand.slot.is_some()
    }

    /// The thread has ended.
    pub fn dismiss(&self, strand: &mut Strand) {
        self.slots.dismiss(strand);
    }

    /// Takes the locks that a forked child needs to find free.
    pub fn hold(&self) -> impl Sized {
        (self.slots.hold(), self.contexts.hold())
    }

    /// The thread is the only one in a forked child.
    pub fn keep_only(&self, strand: &Strand) {
        self.slots.keep_only(strand);
    }

    /// The memory starts a new life.
    #[inline]
    pub fn forget(&self, extent: Range<u64>) {
        let granules = extent.start / GRANULE..extent.end.div_ceil(GRANULE);
        self.shadow.forget(granules.clone());
        self.objects.forget(granules.clone());
        self.blocks.clear(granules, |_, block| {
            if block.load(Relaxed) != 0 {
                block.store(0, Relaxed);
            }
        });
    }

    /// An allocator has handed out a block.
    #[inline]
    pub fn allocated(&self, extent: Range<u64>, origin: Chain) {
        self.forget(extent.clone());
        self.note_block(extent, origin);
    }

    /// An allocator has said how much of a block may be used, which may be more than was asked for.
    pub fn widened(&self, extent: Range<u64>) {
        if let Some(block) =
            self.block_at(extent.start).filter(|block| !block.is_freed && block.extent.end < extent.end)
        {
            self.forget(block.extent.end.next_multiple_of(GRANULE).max(extent.start + GRANULE)..extent.end);
            self.note_block(extent, block.origin);
        }
    }

    #[inline]
    fn note_block(&self, extent: Range<u64>, origin: Chain) {
        let word = (extent.end - extent.start) << SIZE_SHIFT | u64::from(origin.0);
        self.blocks.entry(extent.start / GRANULE).store(word, Relaxed);
    }

    /// The block at `address` is given back. Returns where it was, if it was known to be in use.
    #[inline]
    pub fn freed(&self, address: u64) -> Option<Range<u64>> {
        let (block, word) =
            (self.block_at(address).filter(|block| !block.is_freed)?, self.blocks.entry(address / GRANULE));
        word.store(word.load(Relaxed) | FREED, Relaxed);
        Some(block.extent)
    }

    /// The block that starts in the granule of `address`.
    #[inline]
    fn block_at(&self, address: u64) -> Option<Block> {
        let word = self.blocks.get(address / GRANULE).map(|block| block.load(Relaxed)).filter(|&word| word != 0)?;
        let start = address / GRANULE * GRANULE;
        Some(Block {
            extent: start..start + (word >> SIZE_SHIFT),
            origin: Chain((word % FREED) as u32),
            is_freed: word & FREED != 0,
        })
    }
}

/// What a report needs.
impl<H: Host> Detector<H> {
    /// The thread's present calls.
    #[inline]
    pub fn stack(&self, trail: &mut Trail) -> Chain {
        self.contexts.stack(trail)
    }

    /// The return addresses in a stack, innermost first.
    pub fn calls(&self, stack: Chain) -> Vec<u64> {
        self.contexts.words(stack)
    }

    /// What the number of a context stands for.
    pub fn describe(&self, context: u32) -> Option<Context> {
        self.contexts.describe(context)
    }

    /// Who made each access, if that is still known.
    pub fn threads(&self, conflict: &Conflict) -> [Option<Identity>; 2] {
        conflict.cells.map(|cell| self.slots.tenant(cell.slot(), cell.epoch()))
    }

    /// The block that has `address`, or had it last.
    pub fn block_around(&self, address: u64) -> Option<Block> {
        let granules = address.saturating_sub(LARGEST_NAMED_BLOCK) / GRANULE..address / GRANULE + 1;
        let start = self.blocks.find_last(granules, |block| block.load(Relaxed) != 0)?;
        self.block_at(start * GRANULE).filter(|block| block.extent.contains(&address))
    }

    /// The number of the live thread whose stack has `address`.
    pub fn owner_of_stack(&self, address: u64) -> Option<u64> {
        self.slots.owner_of_stack(address)
    }
}
