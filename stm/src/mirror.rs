//! The latest buffered value of each byte, laid out so that translated code can read it back without a search.
//!
//! The mirror is a direct-mapped cache of the write log, indexed by the low 16 bits of an address. Each byte has
//! a *mark* and its data, and each 64-byte line a *tag* that says whose marks these are. A load whose bytes are
//! all unmarked goes to memory, so the marks are also the write filter.
//!
//! | tag | the line's marks |
//! |---|---|
//! | zero | are all zero |
//! | the address of a line's last byte | are exactly that line's, and its data is there |
//! | the complement of such an address | are those of several lines, so only the log can tell |
//!
//! | mark | the byte |
//! |---|---|
//! | zero | has no buffered store |
//! | [`STORED`] | has its value in the data |
//! | 1, 2, 4 or 8 | is part of an aligned word of that size, whose data is a sum still to be added to memory |
//!
//! Translated code never serves an access that wraps around the end. Marks beyond the end make it ask.

use crate::writes::WIDEST;
use core::mem::offset_of;
use core::ops::Range;

/// How many bytes are mirrored.
pub const BYTES: usize = 1 << 16;
/// How many bytes share a tag.
pub const LINE: usize = 64;
/// The mark of a byte whose value is in the mirror.
pub const STORED: u8 = 0xff;

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C, align(64))]
pub struct Mirror {
    marks: [u8; BYTES + WIDEST],
    tags: [usize; BYTES / LINE],
    /// Keeps a byte's data and its mark in different sets of the processor's cache.
    gap: [u8; 2048],
    data: [u8; BYTES],
}

const fn tag_of(address: usize) -> usize {
    address | (LINE - 1)
}

const fn slot_of(address: usize) -> usize {
    address % BYTES / LINE
}

impl Mirror {
    /// Where translated code finds the marks.
    pub const MARKS: usize = offset_of!(Self, marks);
    /// Where it finds the tags.
    pub const TAGS: usize = offset_of!(Self, tags);
    /// Where it finds the data, which is aligned as memory is.
    pub const DATA: usize = offset_of!(Self, data);

    pub(crate) fn open(&mut self) {
        self.marks[BYTES..].fill(STORED);
    }

    /// Notes a store of `data`.
    pub(crate) fn store(&mut self, address: usize, data: &[u8]) {
        for (offset, &byte) in data.iter().enumerate() {
            let address = address.wrapping_add(offset);
            let tag = &mut self.tags[slot_of(address)];
            *tag = if *tag == 0 || *tag == tag_of(address) { tag_of(address) } else { !tag_of(address) };
            (self.marks[address % BYTES], self.data[address % BYTES]) = (STORED, byte);
        }
    }

    /// Leaves the lines of a store that has been dropped for the log to answer.
    pub(crate) fn distrust(&mut self, address: usize, size: usize) {
        for byte in [address, address.wrapping_add(size - 1)] {
            self.tags[slot_of(byte)] = !tag_of(byte);
        }
    }

    /// Makes every load of `bytes`, at most [`WIDEST`], go to the log. [`Self::erase`] undoes that.
    #[inline(always)]
    pub(crate) fn watch(&mut self, bytes: &Range<usize>) {
        let start = bytes.start % BYTES;
        self.marks[start..][..bytes.len()].fill(STORED);
        if start + bytes.len() > BYTES {
            self.marks[..start + bytes.len() - BYTES].fill(STORED);
        }
        self.distrust(bytes.start, bytes.len());
    }

    /// Undoes a store, and any others to its lines. Doing so for every store empties the mirror.
    #[inline(always)]
    pub(crate) fn erase(&mut self, address: usize, size: usize) {
        let start = address % BYTES;
        if start > BYTES - WIDEST {
            self.erase_around_the_end();
        } else if size <= 8 {
            self.marks[start..][..8].fill(0);
        } else {
            self.marks[start..][..WIDEST].fill(0);
        }
        self.tags[slot_of(address)] = 0;
        self.tags[slot_of(address.wrapping_add(size - 1))] = 0;
    }

    #[cold]
    fn erase_around_the_end(&mut self) {
        self.marks[..WIDEST].fill(0);
        self.marks[BYTES - WIDEST..BYTES].fill(0);
    }

    /// Whether the byte at `address` may have a buffered store.
    #[inline(always)]
    pub(crate) fn may_hold_byte(&self, address: usize) -> bool {
        self.may_hold_line(address) && self.marks[address % BYTES] != 0
    }

    #[inline(always)]
    fn may_hold_line(&self, address: usize) -> bool {
        let tag = self.tags[slot_of(address)];
        tag == tag_of(address) || (tag != 0 && tag.is_multiple_of(LINE))
    }

    /// Whether any of `bytes` may have one.
    #[inline(always)]
    pub(crate) fn may_hold(&self, bytes: &Range<usize>) -> bool {
        if bytes.len() > BYTES {
            return true;
        }
        let mut start = bytes.start;
        while start < bytes.end {
            let end = bytes.end.min(tag_of(start).saturating_add(1));
            if self.may_hold_line(start) && self.is_marked(start, end - start) {
                return true;
            }
            start = end;
        }
        false
    }

    /// Whether any of the `size` bytes at `address`, within one line, has a mark.
    #[inline(never)]
    fn is_marked(&self, address: usize, size: usize) -> bool {
        self.marks[address % BYTES..][..size].iter().fold(0, |all, mark| all | mark) != 0
    }
}
