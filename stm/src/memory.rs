//! The application's memory as the logs see it, and the storage that the logs live in.

use crate::heap_tags::{Block, Finding};
use core::ops::Range;

/// Access to application memory at addresses that a doomed section may have invented.
///
/// A bad address does not stop the caller: the access yields rubbish and is remembered.
pub trait Memory {
    /// Reads `size` bytes, which is 1, 2, 4 or 8, with a single access.
    fn load(&self, address: usize, size: usize) -> u64;
    /// A short cut for replays: skips any number of entries at the start of a read log that still
    /// hold and that miss `lock`.
    fn skip_unchanged<'a>(&self, log: &'a [u8], _lock: &Range<usize>) -> &'a [u8] {
        log
    }
    /// Writes `bytes` and no others, with a single access if there are 1, 2, 4, 8 or 16.
    fn store(&self, address: usize, bytes: &[u8]);
    /// Tries whether `address` is writable, without changing it.
    fn probe(&self, address: usize);
    /// Whether any load or probe of this attempt met a bad address.
    fn faulted(&self) -> bool;
    /// Copies out a whole page.
    fn load_page(&self, address: usize, page: &mut [u8; PAGE]);
    /// Whether a whole page holds just these bytes.
    fn page_equals(&self, address: usize, page: &[u8; PAGE]) -> bool;
    /// Whether stores to this page may be published out of their order.
    fn may_be_private(&self, page: usize) -> bool;
    /// The tagged heap block in this page, if one is known.
    fn block_at(&self, page: usize) -> Option<Block>;
    /// Hears what a section has found out about any such block.
    fn learn(&self, page: usize, finding: Finding);
}

/// The unit of protection and of page tags.
pub const PAGE: usize = 4096;

/// Splits `bytes` into the longest naturally aligned pieces of at most a word: (address, size).
pub fn aligned_pieces(bytes: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
    let mut at = bytes.start;
    core::iter::from_fn(move || {
        let left = bytes.end.checked_sub(at).filter(|&left| left > 0)?;
        let size = 1 << at.trailing_zeros().min(left.ilog2()).min(3);
        at += size;
        Some((at - size, size))
    })
}

/// The `size` bytes from `address`, cut off at the end of the address space.
pub const fn span(address: usize, size: usize) -> Range<usize> {
    address..address.saturating_add(size)
}

/// Whether two ranges have a byte in common.
pub const fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Whether every byte of `inner` is in `outer`.
pub const fn within(inner: &Range<usize>, outer: &Range<usize>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// Storage that is filled from the front, here or by translated code that moves the cursor itself.
#[repr(C)]
pub struct Tape {
    cursor: *mut u8,
    start: *mut u8,
    end: *mut u8,
}

impl Tape {
    /// Where translated code finds the address of the first unused byte.
    pub const CURSOR: usize = core::mem::offset_of!(Self, cursor);

    /// A tape over `storage`, which starts on a 64-byte boundary.
    pub fn new(storage: &'static mut [u8]) -> Self {
        let Range { start, end } = storage.as_mut_ptr_range();
        Self { cursor: start, start, end }
    }

    /// The address of the first unused byte.
    pub fn cursor(&self) -> usize {
        self.cursor as usize
    }

    /// Accepts what translated code appended. A cursor outside the storage is clamped to it.
    #[inline]
    pub fn set_cursor(&mut self, cursor: usize) {
        self.cursor = self.start.with_addr(cursor.max(self.start as usize).min(self.end as usize));
    }

    /// Whether a fault at `address` comes from running off the end.
    pub fn overran_at(&self, address: usize) -> bool {
        span(self.end as usize, PAGE).contains(&address)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.cursor == self.start
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.cursor.min(self.end) as usize - self.start as usize
    }

    #[inline]
    pub(crate) fn filled(&self) -> &[u8] {
        // SAFETY: `len` stays inside the storage, which this tape owns.
        unsafe { core::slice::from_raw_parts(self.start, self.len()) }
    }

    pub(crate) fn filled_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `filled`, and `self` is borrowed exclusively.
        unsafe { core::slice::from_raw_parts_mut(self.start, self.len()) }
    }

    /// The next `size` bytes, unless the tape is full.
    pub(crate) fn append(&mut self, size: usize) -> Option<&mut [u8]> {
        let at = self.len();
        if size > self.end as usize - self.start as usize - at {
            return None;
        }
        self.cursor = self.start.wrapping_add(at + size);
        self.filled_mut().get_mut(at..)
    }

    pub(crate) fn rewind(&mut self) {
        self.cursor = self.start;
    }
}

/// The little-endian value of up to eight bytes.
#[inline]
pub(crate) fn word_of(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}
