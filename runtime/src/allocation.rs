//! Calls to the allocator.
//!
//! An allocator is safe to call from any thread at any time, so a section calls it natively, outside the
//! logs, and its own bookkeeping causes no conflicts. An abort frees what was allocated; what the
//! section frees is freed once it has committed.

use crate::blocks::Request;
use crate::commit::Committer;
use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::thread::Thread;
use crate::{heap_tags, hooks};
use core::ops::Range;
use iced_x86::Register;
use sle_abi::catalogue::Allocation;
use sle_abi::setup::Hook;
use sle_stm::abort::Abort;
use sle_stm::memory::{Memory, span};

/// A larger request might be a doomed attempt's invention, and is checked first.
const LARGE: u64 = 64 * 1024;

/// Does a call from outside sections. Returns its result, and any new block.
pub fn call_natively(kind: Allocation, hook: &Hook, arguments: [u64; 3]) -> (u64, Option<Range<u64>>) {
    // SAFETY: this is the application's own call.
    let result = unsafe { hooks::call(hook.original, arguments) };
    (result, kind.block(arguments, result, |address| Some(AppMemory.load(address as usize, 8))))
}

/// Does a section's call to an allocator, and returns its result.
#[inline(never)]
pub fn call(
    thread: &mut Thread,
    engine: &Engine,
    kind: Allocation,
    index: u32,
    arguments: [u64; 3],
) -> Result<u64, Abort> {
    if !thread.section.blocks.has_room() {
        return Err(Abort::Allocator);
    }
    let (hook, [first, second, third]) = (hooks::get(index), arguments);
    let request = match kind {
        Allocation::Malloc => Request { hook: index, sizes: [first, 0] },
        Allocation::Calloc | Allocation::Aligned => Request { hook: index, sizes: [first, second] },
        _ => Request::default(),
    };
    let mut allocate = |size: u64, get: &mut dyn FnMut() -> u64| {
        if size > LARGE {
            Committer::new(thread, engine).check_consistent()?;
        }
        let block = match thread.section.blocks.claim(request, size) {
            Some(block) => block,
            None => {
                // A failure is left for the real call to meet, which also sets `errno`.
                let block = Some(get()).filter(|&block| block != 0).ok_or(Abort::Allocator)?;
                thread.section.blocks.allocated(block, size, hook, request);
                block
            }
        };
        let bytes = span(block as usize, size as usize);
        heap_tags::note(bytes.clone(), || AppMemory.load(thread.context.get(Register::RSP) as usize, 8));
        thread.transaction.add_block(bytes);
        Ok(block)
    };
    // SAFETY: an allocator takes any sizes, and `posix_memalign` gets a pointer of ours.
    let original = |arguments: [u64; 3]| unsafe { hooks::call(hook.original, arguments) };
    match kind {
        Allocation::Malloc => allocate(first, &mut || original(arguments)),
        Allocation::Calloc => allocate(first.saturating_mul(second), &mut || original(arguments)),
        Allocation::Aligned if first <= LARGE => allocate(second, &mut || original(arguments)),
        Allocation::PosixAligned if second <= LARGE => {
            let block = allocate(third, &mut || {
                let mut block = 0u64;
                original([crate::sys::output(&mut block) as u64, second, third]);
                block
            })?;
            thread.transaction.store(first as usize, &block.to_le_bytes(), &AppMemory).map(|()| 0)
        }
        Allocation::Realloc if first == 0 => allocate(second, &mut || original(arguments)),
        Allocation::Realloc if second != 0 && !hook.relatives.contains(&0) => {
            // SAFETY: `malloc` takes any size.
            let block = allocate(second, &mut || unsafe { hooks::call(hook.relatives[1], [second]) })?;
            move_block(thread, engine, hook, first, span(block as usize, second as usize)).map(|()| block)
        }
        Allocation::Free => {
            if first != 0 {
                thread.section.blocks.freed(first, hook);
            }
            Ok(0)
        }
        _ => Err(Abort::Allocator),
    }
}

/// The second half of `realloc`.
fn move_block(thread: &mut Thread, engine: &Engine, hook: &Hook, old: u64, new: Range<usize>) -> Result<(), Abort> {
    Committer::new(thread, engine).check_consistent()?;
    thread.section.asking_allocator = true;
    // SAFETY: the block was live a moment ago. Should it have been freed since, the call only
    // reads, the attempt is doomed, and a fault in it ends the attempt.
    let usable = unsafe { hooks::call(hook.relatives[2], [old]) } as usize;
    thread.section.asking_allocator = false;
    Committer::new(thread, engine).check_consistent()?;
    crate::strings::copy(&mut thread.transaction, new.start, old as usize, usable.min(new.len()))?;
    thread.section.blocks.freed(old, hook);
    Ok(())
}
