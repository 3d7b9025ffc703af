//! Memory that no other thread can know of, which a section therefore changes in place: the stack
//! below its first lock call, and blocks that it allocated itself.

use crate::memory::{overlap, within};
use crate::writes::WIDEST;
use core::mem::offset_of;
use core::ops::Range;

/// Blocks allocated after this many are treated as shared.
const FRESH_BLOCKS: usize = 8;

/// A range of addresses in the form that translated code tests with one comparison: an access is
/// inside if its distance from the start is below the limit for its size, one of the first `SIZES` powers of two.
#[repr(C)]
pub struct Bounds<const SIZES: usize> {
    start: usize,
    limits: [usize; SIZES],
}

/// Bounds for any one access.
pub type AccessBounds = Bounds<{ WIDEST.ilog2() as usize + 1 }>;

impl<const SIZES: usize> Default for Bounds<SIZES> {
    fn default() -> Self {
        Self::new(0..0)
    }
}

impl<const SIZES: usize> Bounds<SIZES> {
    /// Where translated code finds the start.
    pub const START: usize = offset_of!(Self, start);

    /// Where translated code finds the limit for accesses of `size` bytes, a power of two.
    pub const fn limit(size: usize) -> usize {
        offset_of!(Self, limits) + size.ilog2() as usize * size_of::<usize>()
    }

    pub(crate) fn new(bytes: Range<usize>) -> Self {
        Self { start: bytes.start, limits: core::array::from_fn(|log| (bytes.len() + 1).saturating_sub(1 << log)) }
    }

    fn range(&self) -> Range<usize> {
        self.start..self.start + self.limits[0]
    }
}

/// The private memory of one attempt.
#[derive(Default)]
#[repr(C)]
pub struct Private {
    stack: AccessBounds,
    stack_end: usize,
    /// Only the newest block is written in place. A store to an older one is buffered, and so
    /// still lands after those that went before it.
    newest: AccessBounds,
    blocks: [Range<usize>; FRESH_BLOCKS],
    block_count: usize,
}

impl Private {
    /// Where translated code finds the [`Bounds`] of the stack.
    pub const STACK: usize = offset_of!(Self, stack);
    /// Where it finds the address just above them.
    pub const STACK_END: usize = offset_of!(Self, stack_end);
    /// Where translated code finds the [`Bounds`] of the newest block.
    pub const NEWEST: usize = offset_of!(Self, newest);

    /// The private part of the stack.
    #[inline]
    pub fn stack(&self) -> Range<usize> {
        self.stack.start..self.stack_end
    }

    /// The block that is written in place.
    pub fn newest(&self) -> Range<usize> {
        self.newest.range()
    }

    /// Makes this the private part of the stack.
    #[inline(always)]
    pub fn set_stack(&mut self, stack: Range<usize>) {
        self.stack_end = stack.end.max(stack.start);
        // Nearly every attempt starts with a stack of the same size as the last one.
        if stack.len() == self.stack.limits[0] {
            self.stack.start = stack.start;
        } else {
            self.resize_stack(stack);
        }
    }

    #[inline(never)]
    fn resize_stack(&mut self, stack: Range<usize>) {
        self.stack = Bounds::new(stack);
    }

    /// Makes every block shared.
    pub fn forget_blocks(&mut self) {
        if core::mem::take(&mut self.block_count) != 0 {
            self.newest = Bounds::default();
        }
    }

    pub(crate) fn add_block(&mut self, block: Range<usize>) {
        if let Some(slot) = self.blocks.get_mut(self.block_count) {
            self.newest = Bounds::new(block.clone());
            *slot = block;
            self.block_count += 1;
        }
    }

    /// Whether the attempt has allocated.
    #[inline]
    pub fn has_blocks(&self) -> bool {
        self.block_count != 0
    }

    fn blocks(&self) -> impl Iterator<Item = &Range<usize>> {
        self.blocks.iter().take(self.block_count)
    }

    /// Whether a store to `bytes` goes straight to memory.
    pub fn takes_store(&self, bytes: &Range<usize>) -> bool {
        within(bytes, &self.stack()) || within(bytes, &self.newest())
    }

    /// Whether all of `bytes` may have been changed in place.
    pub(crate) fn contains(&self, bytes: &Range<usize>) -> bool {
        within(bytes, &self.stack()) || self.blocks().any(|block| within(bytes, block))
    }

    /// Whether any of `bytes` may have been changed in place.
    pub fn touches(&self, bytes: &Range<usize>) -> bool {
        overlap(bytes, &self.stack()) || self.blocks().any(|block| overlap(bytes, block))
    }

    /// Whether `holds` for the start or the end of any private range.
    #[inline(always)]
    pub(crate) fn has_edge_where(&self, holds: impl Fn(usize) -> bool) -> bool {
        holds(self.stack().start)
            || holds(self.stack().end)
            || self.blocks().any(|block| holds(block.start) || holds(block.end))
    }

    /// Whether a buffered store to `bytes` may have been overtaken by one made in place.
    #[inline(always)]
    pub(crate) fn is_straddled_by(&self, bytes: &Range<usize>) -> bool {
        let straddles = |block: &Range<usize>| overlap(bytes, block) && !within(bytes, block);
        overlap(bytes, &self.stack()) || (self.block_count != 0 && self.blocks().any(straddles))
    }
}
