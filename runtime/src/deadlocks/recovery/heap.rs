//! The allocator in a nest. It is called natively; a rollback frees what was allocated since its savepoint,
//! and what the section frees is freed once it has published.

use super::{Section, keeping_vectors};
use crate::guarded::AppMemory;
use crate::{hooks, strings, sys};
use sle_abi::catalogue::Allocation;
use sle_abi::setup::Hook;
use sle_stm::abort::Abort;
use sle_stm::memory::span;

/// A nest that allocates and frees more blocks than this publishes.
const MOST_BLOCKS: usize = 1024;

struct Block {
    address: u64,
    /// What was asked for, if the section allocated it.
    size: u64,
    was_freed: bool,
    /// The allocator's `free`.
    free: u64,
}

/// What a nest has allocated and freed, in order. All zeroes is nothing.
pub struct Blocks {
    count: usize,
    blocks: [Block; MOST_BLOCKS],
}

impl Blocks {
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.count
    }

    fn note(&mut self, address: u64, size: Option<u64>, hook: &Hook) {
        self.blocks[self.count] =
            Block { address, size: size.unwrap_or(0), was_freed: size.is_none(), free: hook.relatives[0] };
        self.count += 1;
    }

    pub fn has_allocated(&self, address: usize) -> bool {
        self.blocks[..self.count].iter().any(|block| (address as u64).wrapping_sub(block.address) < block.size)
    }

    /// Frees what was allocated since there were `count` blocks.
    pub fn undo_from(&mut self, count: usize) {
        self.free_from(count, false);
    }

    /// Frees what the section freed. Unless it is `at_a_call`, any of its registers may be live.
    #[inline(always)]
    pub fn settle(&mut self, at_a_call: bool) {
        match (self.count, at_a_call) {
            (0, _) => {}
            (_, true) => self.free_from(0, true),
            (_, false) => keeping_vectors(|| self.free_from(0, true)),
        }
    }

    fn free_from(&mut self, first: usize, was_freed: bool) {
        let end = core::mem::replace(&mut self.count, first);
        for &Block { address, free, .. } in self.blocks[first..end].iter().filter(|block| block.was_freed == was_freed)
        {
            // SAFETY: the application freed the block, or will never know of it.
            unsafe { hooks::call(free, [address]) };
        }
    }
}

impl Section<'_> {
    /// Does a call to an allocator, and returns its result. Without one, the call is to be made natively,
    /// which is also how a failure gets to set `errno`.
    #[inline(never)]
    pub(super) fn allocate(
        &mut self,
        kind: Allocation,
        hook: &Hook,
        arguments: [u64; 3],
    ) -> Result<Option<u64>, Abort> {
        let (blocks, transaction) = (&mut self.thread.recovery.blocks, &mut self.thread.transaction);
        let ([first, second, third], [_, malloc, usable_size]) = (arguments, hook.relatives);
        // SAFETY: an allocator takes any sizes, and the pointers are the application's or ours.
        let call = |function: u64, arguments: [u64; 3]| unsafe { hooks::call(function, arguments) };
        let (block, size) = match kind {
            _ if blocks.count + 2 > MOST_BLOCKS => return Ok(None),
            Allocation::Free => {
                blocks.note(first, None, hook);
                return Ok(Some(0));
            }
            Allocation::Malloc => (call(hook.original, arguments), first),
            Allocation::Calloc => (call(hook.original, arguments), first.wrapping_mul(second)),
            Allocation::Aligned => (call(hook.original, arguments), second),
            Allocation::PosixAligned => {
                let mut block = 0u64;
                call(hook.original, [sys::output(&mut block) as u64, second, third]);
                (block, third)
            }
            Allocation::Realloc if second != 0 && malloc != 0 && usable_size != 0 => {
                (call(malloc, [second; 3]), second)
            }
            Allocation::Realloc | Allocation::UsableSize => (0, 0),
        };
        if block == 0 {
            return Ok(None);
        }
        blocks.note(block, Some(size), hook);
        transaction.private.forget_blocks();
        transaction.add_block(span(block as usize, size as usize));
        match kind {
            Allocation::PosixAligned => {
                return transaction.store(first as usize, &block.to_le_bytes(), &AppMemory).map(|()| Some(0));
            }
            Allocation::Realloc if first != 0 => {
                let kept = call(usable_size, arguments).min(size);
                strings::copy(transaction, block as usize, first as usize, kept as usize)?;
                blocks.note(first, None, hook);
            }
            _ => {}
        }
        Ok(Some(block))
    }
}
