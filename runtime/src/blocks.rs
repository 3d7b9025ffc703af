//! The heap blocks that a section has allocated and freed, for as long as it may still be undone.

use crate::hooks;
use sle_abi::setup::Hook;

/// A section that allocates and frees more blocks than this cannot stay buffered.
const MOST_BLOCKS: usize = 1024;

/// A call to an allocator that takes nothing but sizes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Request {
    /// The index of the function.
    pub hook: u32,
    pub sizes: [u64; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum State {
    Allocated,
    Freed,
    /// Allocated beforehand, and not asked for yet.
    Reserved,
}

struct Block {
    address: u64,
    /// What was asked for if the section allocated it, and otherwise zero.
    size: u64,
    state: State,
    /// The allocator's `free`.
    free: u64,
    /// How it was allocated, if that could be done beforehand. Otherwise its sizes are zero.
    request: Request,
}

/// In the order of the calls. All zeroes is none.
pub struct Blocks {
    count: usize,
    /// How many of the first were reserved.
    reserved: usize,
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

    fn note(&mut self, address: u64, size: u64, state: State, hook: &Hook, request: Request) {
        self.blocks[self.count] = Block { address, size, state, free: hook.relatives[0], request };
        self.count += 1;
    }

    /// Notes a block from the allocator that `hook` belongs to.
    pub fn allocated(&mut self, address: u64, size: u64, hook: &Hook, request: Request) {
        self.note(address, size, State::Allocated, hook, request);
    }

    /// Puts off freeing one.
    pub fn freed(&mut self, address: u64, hook: &Hook) {
        self.note(address, 0, State::Freed, hook, Request::default());
    }

    /// Notes one that was allocated before the section began. It is freed unless it is claimed.
    pub fn reserved(&mut self, address: u64, request: Request) {
        self.note(address, 0, State::Reserved, hooks::get(request.hook), request);
        self.reserved = self.count;
    }

    /// Hands out a block of `size` bytes that was reserved for `request`, if there is one.
    #[inline]
    pub fn claim(&mut self, request: Request, size: u64) -> Option<u64> {
        let fits = |block: &&mut Block| block.state == State::Reserved && block.request == request;
        let block = self.blocks[..self.reserved].iter_mut().find(fits)?;
        (block.state, block.size) = (State::Allocated, size);
        Some(block.address)
    }

    /// What the section has asked for that could have been reserved.
    pub fn requests(&self) -> impl Iterator<Item = Request> {
        let asked_for = self.blocks[..self.count].iter().filter(|block| block.state == State::Allocated);
        asked_for.map(|block| block.request).filter(|request| request.sizes != [0; 2])
    }

    pub fn has_allocated(&self, address: usize) -> bool {
        self.blocks[..self.count].iter().any(|block| (address as u64).wrapping_sub(block.address) < block.size)
    }

    /// Frees what was allocated since there were `count` blocks, and forgets what was freed.
    #[inline(always)]
    pub fn undo_from(&mut self, count: usize) {
        if self.count != count {
            self.free_from(count, State::Freed);
        }
    }

    /// Frees what the section freed, now that its stores have been published.
    #[inline(always)]
    pub fn settle(&mut self) {
        if self.count != 0 {
            self.free_from(0, State::Allocated);
        }
    }

    #[inline(never)]
    fn free_from(&mut self, first: usize, except: State) {
        self.reserved = 0;
        let end = core::mem::replace(&mut self.count, first);
        for block in self.blocks[first..end].iter().filter(|block| block.state != except) {
            // SAFETY: the application freed the block, or will never know of it.
            unsafe { hooks::call(block.free, [block.address]) };
        }
    }
}
