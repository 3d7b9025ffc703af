//! The heap blocks that a section has allocated and freed, for as long as it may still be undone.

use crate::hooks;
use sle_abi::setup::Hook;

/// A section that allocates and frees more blocks than this cannot stay buffered.
const MOST_BLOCKS: usize = 1024;

struct Block {
    address: u64,
    /// What was asked for if the section allocated it, and otherwise zero.
    size: u64,
    was_freed: bool,
    /// The allocator's `free`.
    free: u64,
}

/// In the order of the calls. All zeroes is none.
pub struct Blocks {
    count: usize,
    blocks: [Block; MOST_BLOCKS],
}

impl Blocks {
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether there is room for whatever one more call to an allocator does.
    pub fn has_room(&self) -> bool {
        self.count + 2 <= MOST_BLOCKS
    }

    fn note(&mut self, address: u64, size: u64, was_freed: bool, hook: &Hook) {
        self.blocks[self.count] = Block { address, size, was_freed, free: hook.relatives[0] };
        self.count += 1;
    }

    /// Notes a block from the allocator that `hook` belongs to.
    pub fn allocated(&mut self, address: u64, size: u64, hook: &Hook) {
        self.note(address, size, false, hook);
    }

    /// Puts off freeing one.
    pub fn freed(&mut self, address: u64, hook: &Hook) {
        self.note(address, 0, true, hook);
    }

    pub fn has_allocated(&self, address: usize) -> bool {
        self.blocks[..self.count].iter().any(|block| (address as u64).wrapping_sub(block.address) < block.size)
    }

    /// Frees what was allocated since there were `count` blocks, and forgets what was freed.
    #[inline(always)]
    pub fn undo_from(&mut self, count: usize) {
        if self.count != count {
            self.free_from(count, false);
        }
    }

    /// Frees what the section freed, now that its stores have been published.
    #[inline(always)]
    pub fn settle(&mut self) {
        if self.count != 0 {
            self.free_from(0, true);
        }
    }

    #[inline(never)]
    fn free_from(&mut self, first: usize, was_freed: bool) {
        let end = core::mem::replace(&mut self.count, first);
        for block in self.blocks[first..end].iter().filter(|block| block.was_freed == was_freed) {
            // SAFETY: the application freed the block, or will never know of it.
            unsafe { hooks::call(block.free, [block.address]) };
        }
    }
}
