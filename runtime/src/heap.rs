//! The runtime's own heap, which grows by new mappings.

use crate::mutex::Mutex;
use crate::sys;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;
use talc::base::{Talc, binning::DefaultBinning};
use talc::source::Manual;

/// The least that the heap grows by once it is full.
const STEP: usize = 32 << 20;

static BLOCKS: Mutex<Talc<Manual, DefaultBinning>> = Mutex::new(Talc::new(Manual));

/// Adds `size` bytes to the heap.
pub(crate) fn grow(size: usize) -> Option<()> {
    let memory = core::ptr::with_exposed_provenance_mut(sys::allocate(size)?);
    // SAFETY: the memory is new.
    unsafe { BLOCKS.lock().claim(memory, size) }.map(drop)
}

/// Keeps other threads out of the heap, so that a forked child gets a whole one.
pub(crate) fn hold() -> impl Sized {
    BLOCKS.lock()
}

/// The global allocator.
pub struct Heap;

// SAFETY: each method passes its layout on to a general-purpose heap, under a lock.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller asks for at least a byte.
        let attempt = || unsafe { BLOCKS.lock().allocate(layout) };
        let grown = || grow((layout.size() + layout.align()).next_multiple_of(STEP) + STEP).and_then(|()| attempt());
        attempt().or_else(grown).map_or(core::ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc`, with this layout.
        unsafe { BLOCKS.lock().deallocate(block, layout) }
    }
}
