//! The allocator in a nest. It is called natively; a rollback frees what was allocated since its savepoint,
//! and what the section frees is freed once it has published.
//!
//! An allocator has other entries, such as its own `operator new`, which run from the cache like any code. A
//! native call does not see their buffered stores, so one that changes the same memory has to be undone.

use super::super::findings::mix;
use super::Section;
use crate::blocks::Request;
use crate::guarded::AppMemory;
use crate::{hooks, strings, sys};
use sle_abi::catalogue::Allocation;
use sle_abi::setup::Hook;
use sle_stm::abort::Abort;
use sle_stm::memory::{Memory, aligned_pieces, span};
use sle_stm::transaction::Transaction;

/// A hash of what memory holds where the section has buffered stores.
fn underneath(transaction: &Transaction) -> u64 {
    let pieces = transaction.writes.iter().flat_map(|(address, data)| aligned_pieces(span(address, data.len())));
    pieces
        .take_while(|_| !AppMemory.faulted())
        .fold(0, |hash, (address, size)| mix(hash, AppMemory.load(address, size)))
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
        if !blocks.has_room() {
            return Ok(None);
        }
        if kind == Allocation::Free {
            blocks.freed(first, hook);
            return Ok(Some(0));
        }
        let before = underneath(transaction);
        let (block, size) = match kind {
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
            Allocation::Realloc | Allocation::Free | Allocation::UsableSize => (0, 0),
        };
        if block != 0 {
            blocks.allocated(block, size, hook, Request::default());
        }
        if underneath(transaction) != before || AppMemory.faulted() {
            return Err(Abort::Allocator);
        }
        if block == 0 {
            return Ok(None);
        }
        transaction.private.forget_blocks();
        transaction.add_block(span(block as usize, size as usize));
        match kind {
            Allocation::PosixAligned => {
                return transaction.store(first as usize, &block.to_le_bytes(), &AppMemory).map(|()| Some(0));
            }
            Allocation::Realloc if first != 0 => {
                let kept = call(usable_size, arguments).min(size);
                strings::copy(transaction, block as usize, first as usize, kept as usize)?;
                blocks.freed(first, hook);
            }
            _ => {}
        }
        Ok(Some(block))
    }
}
