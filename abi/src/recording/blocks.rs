//! Which call allocated each heap block, so that a conflict over one can be named.
//!
//! The tables are of fixed size and forget blocks. Frees are not heard of: of the blocks that cover an
//! address, the newest counts.

use super::Gauge;
use sle_stm::scatter;

/// Blocks up to this size are found by address, and the others by search.
const SMALL: u64 = 1024;
/// No two blocks start within this many bytes, under most allocators.
const SPACING: u64 = 32;
const SMALL_BITS: u32 = 15;
const LARGE_BITS: u32 = 9;

/// One call to an allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// What it returned.
    pub address: u64,
    /// What it asked for.
    pub size: u64,
    /// When.
    pub time: u64,
    /// The return address and the words above it, enough to unwind out of `operator new`.
    pub stack: [u64; 5],
}

#[repr(C, align(64))]
struct Slot([Gauge; 8]);

impl Slot {
    fn get(&self) -> Block {
        let [address, size, time, stack @ ..] = self.0.each_ref().map(Gauge::get);
        Block { address, size, time, stack }
    }
}

/// See the module's documentation. Of each pair of slots the first keeps its block, since what is
/// allocated early tends to be shared most.
#[repr(C)]
pub struct Blocks {
    small: [[Slot; 2]; 1 << SMALL_BITS],
    large: [[Slot; 2]; 1 << LARGE_BITS],
}

impl Blocks {
    /// Neighbours in the heap are neighbours here.
    fn small_slots(&self, address: u64) -> &[Slot; 2] {
        &self.small[(scatter(address >> 20, SMALL_BITS) + (address / SPACING) as usize) % self.small.len()]
    }

    /// Notes a block. Two threads that note at once can leave a mixture, and so a wrong name.
    #[inline]
    pub fn note(&self, Block { address, size, time, stack }: Block) {
        let slots = if size <= SMALL { self.small_slots(address) } else { &self.large[scatter(address, LARGE_BITS)] };
        let first = slots[0].0[0].get();
        let slot = &slots[usize::from(first != 0 && first != address)];
        slot.0.iter().zip([address, size, time].into_iter().chain(stack)).for_each(|(field, word)| field.set(word));
    }

    /// The newest block that covers `address`.
    pub fn find(&self, address: u64) -> Option<Block> {
        let near = (0..=SMALL / SPACING).map(|back| self.small_slots(address.wrapping_sub(back * SPACING)));
        let slots = near.chain(&self.large).flatten();
        let covers = |slot: &&Slot| address.wrapping_sub(slot.0[0].get()) < slot.0[1].get();
        slots.filter(covers).map(Slot::get).max_by_key(|block| block.time)
    }
}
