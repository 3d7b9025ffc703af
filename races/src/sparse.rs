//! An array with an item for every address, which costs memory only where it is used.
//!
//! Items change through shared references, and nothing is ever unmapped, so no look-up takes a lock. A flag
//! for each *block* of items says whether any may be other than zero, which makes wide ranges cheap to clear.

use crate::Host;
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::*};

/// Indices wrap round at the end of user addresses.
const ITEMS: u64 = 1 << 47;
const CHUNK: u64 = 1 << 23;
const BLOCK: u64 = 128;
/// The size of a huge page, which takes fewer faults and look-ups than the small ones in it.
pub const HUGE_PAGE: usize = 2 << 20;
/// The most of them that a chunk touches.
const HUGE_PAGES: usize = 256;
/// One is asked for once this many of its bytes are in use.
const DENSE: usize = HUGE_PAGE / 16;

#[repr(C)]
struct Chunk<T> {
    used: [AtomicBool; (CHUNK / BLOCK) as usize],
    items: [T; CHUNK as usize],
    /// About how many bytes are in use in each huge page.
    filled: [AtomicUsize; HUGE_PAGES],
}

impl<T> Chunk<T> {
    const BLOCK_BYTES: usize = BLOCK as usize * size_of::<T>();

    /// The number of the huge page that has the item, and its count.
    fn page_of(&self, index: usize) -> (usize, &AtomicUsize) {
        let page = (&raw const self.items[index]).addr() / HUGE_PAGE;
        (page, &self.filled[page % HUGE_PAGES])
    }

    #[cold]
    fn start_block<H: Host>(&self, index: usize) {
        self.used[index / BLOCK as usize].store(true, Relaxed);
        let (page, filled) = self.page_of(index);
        if DENSE.wrapping_sub(filled.fetch_add(Self::BLOCK_BYTES, Relaxed)) < Self::BLOCK_BYTES {
            H::compact(page * HUGE_PAGE);
        }
    }
}

type Directory<T> = [AtomicPtr<Chunk<T>>; (ITEMS / CHUNK) as usize];

/// See the module's documentation. A forked child finds it empty.
pub struct Sparse<T: 'static, H> {
    directory: &'static Directory<T>,
    host: PhantomData<fn() -> H>,
}

impl<T: Sync, H: Host> Sparse<T, H> {
    /// An array of zeroes.
    ///
    /// # Safety
    /// All zeroes is a valid `T`.
    pub unsafe fn new() -> Self {
        // SAFETY: the memory is zeroed and stays, and zero is a null pointer.
        Self { directory: unsafe { &*H::map(size_of::<Directory<T>>(), false).cast() }, host: PhantomData }
    }

    #[inline]
    fn place(&self, index: u64) -> &AtomicPtr<Chunk<T>> {
        &self.directory[(index % ITEMS / CHUNK) as usize]
    }

    #[inline]
    fn chunk(&self, index: u64) -> Option<&Chunk<T>> {
        // SAFETY: a chunk starts as zeroes, which are valid, and stays mapped.
        unsafe { self.place(index).load(Acquire).as_ref() }
    }

    /// The loser of a race leaves its mapping untouched.
    #[cold]
    fn add_chunk(&self, index: u64) -> &Chunk<T> {
        let new = H::map(size_of::<Chunk<T>>(), true).cast();
        let _ = self.place(index).compare_exchange(core::ptr::null_mut(), new, AcqRel, Acquire);
        self.chunk(index).expect("a chunk has been added")
    }

    /// The item, unless it is sure to be zero.
    #[inline]
    pub fn get(&self, index: u64) -> Option<&T> {
        let chunk = self.chunk(index)?;
        chunk.used[(index % CHUNK / BLOCK) as usize].load(Relaxed).then(|| &chunk.items[(index % CHUNK) as usize])
    }

    /// The item, to be changed.
    #[inline]
    pub fn entry(&self, index: u64) -> &T {
        let chunk = self.chunk(index).unwrap_or_else(|| self.add_chunk(index));
        if !chunk.used[(index % CHUNK / BLOCK) as usize].load(Relaxed) {
            chunk.start_block::<H>((index % CHUNK) as usize);
        }
        &chunk.items[(index % CHUNK) as usize]
    }

    /// Starts to bring the item into the processor's cache.
    #[inline]
    pub fn prefetch(&self, index: u64) {
        use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        if let Some(chunk) = self.chunk(index) {
            // SAFETY: a prefetch has no effect but on time.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(core::ptr::from_ref(&chunk.items[(index % CHUNK) as usize]).cast()) };
        }
    }

    /// The last index in the range whose item is wanted. A zero one never is.
    pub fn find_last(&self, range: Range<u64>, is_wanted: impl Fn(&T) -> bool) -> Option<u64> {
        let mut end = range.end;
        while end > range.start {
            end -= 1;
            match self.get(end) {
                Some(item) if is_wanted(item) => return Some(end),
                Some(_) => {}
                None => end -= end % if self.chunk(end).is_some() { BLOCK } else { CHUNK },
            }
        }
        None
    }

    /// Shows `zero` every item in the range that may not be zero, for it to make it so.
    #[inline]
    pub fn clear(&self, range: Range<u64>, mut zero: impl FnMut(u64, &T)) {
        let (mut at, end) = (range.start, range.end.min(ITEMS));
        while at < end {
            let Some(chunk) = self.chunk(at) else {
                at = (at + 1).next_multiple_of(CHUNK);
                continue;
            };
            let (stop, used) = ((at + 1).next_multiple_of(BLOCK).min(end), &chunk.used[(at % CHUNK / BLOCK) as usize]);
            if used.load(Relaxed) {
                if stop - at == BLOCK {
                    used.store(false, Relaxed);
                    chunk.page_of((at % CHUNK) as usize).1.fetch_sub(Chunk::<T>::BLOCK_BYTES, Relaxed);
                }
                (at..stop).for_each(|index| zero(index, &chunk.items[(index % CHUNK) as usize]));
            }
            at = stop;
        }
    }
}
