//! Write-write races. Each buffered store leaves a *twin* of what memory held. If memory holds something
//! else at publication, another thread has written there without any of the section's locks.

use super::super::findings::{self, Party};
use super::super::ledger::Claim;
use super::Section;
use crate::guarded::AppMemory;
use crate::thread::Thread;
use core::mem::offset_of;
use sle_abi::deadlocks::{How, Topic};
use sle_dbt::asm::{at, element, field};
use sle_dbt::{ADDRESS, Access, Emitter, Use, VALUE};
use sle_stm::memory::Memory;

/// The ring is indexed by the low 16 bits of a count of bytes.
const RING_BYTES: u64 = 1 << 16;
const TWIN_BYTES: u64 = size_of::<Twin>() as u64;
/// How much below the thread pointer is taken for thread-local storage.
const LOCALS_BYTES: usize = 16 << 10;
const SIZE_SHIFT: u32 = 56;

#[repr(C, align(32))]
struct Twin {
    address: usize,
    value: u64,
    /// The end of the instruction, and the size in the top byte.
    store: u64,
}

/// The twins of the latest stores. All zeroes is none.
#[repr(C)]
pub struct Twins {
    /// How many bytes have been written to the ring, and how many of those no longer count.
    end: u64,
    start: u64,
    ring: [Twin; (RING_BYTES / TWIN_BYTES) as usize],
}

impl Twins {
    #[inline(always)]
    pub fn clear(&mut self) {
        (self.start, self.end) = (0, 0);
    }

    #[inline(always)]
    pub fn mark(&self) -> u64 {
        self.end
    }

    /// Forgets the twins made since `mark`, which may have taken the places of earlier ones.
    pub fn cut(&mut self, mark: u64) {
        (self.start, self.end) = (self.oldest().min(mark), mark);
    }

    fn oldest(&self) -> u64 {
        self.start.max(self.end.saturating_sub(RING_BYTES))
    }

    fn iter(&self) -> impl Iterator<Item = &Twin> {
        (self.oldest() / TWIN_BYTES..self.end / TWIN_BYTES).map(|number| &self.ring[number as usize % self.ring.len()])
    }
}

/// Makes a twin of each word that `access` is about to store. It leaves the flags alone.
pub fn emit(e: &mut Emitter, access: &Access) {
    const END: usize = offset_of!(Thread, recovery.twins.end);
    const RING: usize = offset_of!(Thread, recovery.twins.ring);
    if access.is_on_stack() || access.how == Use::PartialWrite || !access.size.is_power_of_two() {
        return;
    }
    let (size, after) = (access.size.min(8), e.instruction().next_ip());
    for word in (0..access.size as i64).step_by(8) {
        e.address(access);
        e.lea(ADDRESS, at(ADDRESS, word));
        e.load(VALUE, field(END), 2);
        e.store(element(RING + offset_of!(Twin, address), VALUE), ADDRESS);
        e.load(ADDRESS, at(ADDRESS, 0), size);
        e.store(element(RING + offset_of!(Twin, value), VALUE), ADDRESS);
        e.constant(ADDRESS, after | (size as u64) << SIZE_SHIFT);
        e.store(element(RING + offset_of!(Twin, store), VALUE), ADDRESS);
        e.load(VALUE, field(END), 8);
        e.lea(VALUE, at(VALUE, TWIN_BYTES as i64));
        e.store(field(END), VALUE);
    }
}

impl Section<'_> {
    pub(super) fn look_for_races(&self) {
        let Thread { recovery, transaction, .. } = &*self.thread;
        // The section itself may have written these in place, and the allocator may have set `errno`.
        let locals =
            (self.thread.context.fs_base as usize).saturating_sub(LOCALS_BYTES)..self.thread.context.fs_base as usize;
        let frames = transaction.private.stack().start..recovery.nest.stack_end();
        let is_own = |address: usize| {
            frames.contains(&address) || locals.contains(&address) || recovery.blocks.has_allocated(address)
        };
        for &Twin { address, value, store } in recovery.twins.iter() {
            if AppMemory.load(address, (store >> SIZE_SHIFT) as usize) != value && !is_own(address) {
                let variable = Claim { lock: address as u64, site: store << 8 >> 8, tag: 0, how: How(0) };
                findings::report(Topic::Race, core::iter::once(Party::bare(self.ledger, variable)));
            }
        }
    }
}
