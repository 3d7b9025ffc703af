//! The latest buffered value of each byte, laid out so that translated code can read it back without a search.
//!
//! The mirror is a two-way cache of the write log, indexed by the low 16 bits of an address. In each way, each byte has
//! a *mark* and its data. Each *slot* of 64 bytes has a *tag*, which names the first line that was stored to there:
//! its *owner*. A later line is a *guest*, which goes on to the second way. It leaves marks in the first too, so those
//! are also the write filter: a load whose bytes are all unmarked there goes to memory.
//!
//! | tag | the slot |
//! |---|---|
//! | zero | has no marks |
//! | the address of a line's last byte | is that line's |
//! | the complement of such an address | has marks that only the log can explain |
//!
//! | mark | the owner's byte |
//! |---|---|
//! | zero | has no buffered store |
//! | [`STORED`] | has its value in the data |
//! | 1, 2, 4 or 8 | is part of an aligned word of that size, whose data is a sum still to be added to memory |
//! | [`GUEST`] | has to be looked up in the log |
//!
//! Translated code never serves an access that wraps around the end. Marks beyond the end make it ask.

use crate::writes::{WIDEST, WIDEST_ENTRY};
use core::mem::offset_of;
use core::ops::Range;

/// How many bytes are mirrored.
pub const BYTES: usize = 1 << 16;
/// How many bytes share a tag.
pub const LINE: usize = 64;
/// The mark of a byte whose value is in the mirror.
pub const STORED: u8 = 0xff;
/// The bits that a guest sets in its bytes' marks. They leave [`STORED`] as it is.
pub const GUEST: u8 = 0x0f;

#[repr(C, align(64))]
struct Way {
    marks: [u8; BYTES + WIDEST],
    tags: [usize; BYTES / LINE],
    /// Whether each slot has a guest.
    guests: [bool; BYTES / LINE],
    data: [u8; BYTES],
}

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C)]
pub struct Mirror {
    first: Way,
    /// Only the first way's tag says whether this one's slot can be trusted.
    second: Way,
}

const fn tag_of(address: usize) -> usize {
    address | (LINE - 1)
}

const fn slot_of(address: usize) -> usize {
    address % BYTES / LINE
}

impl Way {
    /// Takes one byte if its line owns its slot or can, and says whether it did.
    fn store(&mut self, address: usize, byte: u8) -> bool {
        let tag = &mut self.tags[slot_of(address)];
        if *tag != 0 && *tag != tag_of(address) {
            self.guests[slot_of(address)] = true;
            return false;
        }
        *tag = tag_of(address);
        (self.marks[address % BYTES], self.data[address % BYTES]) = (STORED, byte);
        true
    }
}

impl Mirror {
    /// How far from each part of the first way translated code finds that of the second.
    pub const SECOND_WAY: usize = offset_of!(Self, second);
    /// Where translated code finds the marks.
    pub const MARKS: usize = offset_of!(Way, marks);
    /// Where it finds the tags.
    pub const TAGS: usize = offset_of!(Way, tags);
    /// Where it finds a byte for each slot, which is one if that has a guest.
    pub const GUESTS: usize = offset_of!(Way, guests);
    /// Where it finds the data, which is aligned as memory is.
    pub const DATA: usize = offset_of!(Way, data);

    pub(crate) fn open(&mut self) {
        self.first.marks[BYTES..].fill(STORED);
    }

    /// Notes a store of `data`.
    pub(crate) fn store(&mut self, address: usize, data: &[u8]) {
        for (offset, &byte) in data.iter().enumerate() {
            let address = address.wrapping_add(offset);
            if !self.first.store(address, byte) {
                self.first.marks[address % BYTES] |= GUEST;
                self.second.store(address, byte);
            }
        }
    }

    /// Leaves the lines of a store that has been dropped for the log to answer.
    pub(crate) fn distrust(&mut self, address: usize, size: usize) {
        for byte in [address, address.wrapping_add(size - 1)] {
            self.first.tags[slot_of(byte)] = !tag_of(byte);
        }
    }

    /// Makes every load of `bytes`, at most [`WIDEST`], go to the log. [`Self::erase`] undoes that.
    #[inline(always)]
    pub(crate) fn watch(&mut self, bytes: &Range<usize>) {
        let start = bytes.start % BYTES;
        self.first.marks[start..][..bytes.len()].fill(STORED);
        if start + bytes.len() > BYTES {
            self.first.marks[..start + bytes.len() - BYTES].fill(STORED);
        }
        self.distrust(bytes.start, bytes.len());
    }

    /// Undoes a store, and any others to its lines. Doing so for every store empties the mirror.
    #[inline(always)]
    pub(crate) fn erase(&mut self, address: usize, size: usize) {
        let start = address % BYTES;
        if start > BYTES - WIDEST {
            self.erase_around_the_end();
        } else if size <= WIDEST_ENTRY {
            self.first.marks[start..][..WIDEST_ENTRY].fill(0);
        } else {
            self.first.marks[start..][..WIDEST].fill(0);
        }
        for slot in [slot_of(address), slot_of(address.wrapping_add(size - 1))] {
            self.first.tags[slot] = 0;
            if self.first.guests[slot] {
                self.erase_guests(slot);
            }
        }
    }

    #[inline(never)]
    fn erase_guests(&mut self, slot: usize) {
        self.first.guests[slot] = false;
        (self.second.tags[slot], self.second.guests[slot]) = (0, false);
        self.second.marks[slot * LINE..][..LINE].fill(0);
    }

    #[cold]
    fn erase_around_the_end(&mut self) {
        self.first.marks[..WIDEST].fill(0);
        self.first.marks[BYTES - WIDEST..BYTES].fill(0);
    }

    /// Whether the byte at `address` may have a buffered store.
    #[inline(always)]
    pub(crate) fn may_hold_byte(&self, address: usize) -> bool {
        self.may_hold_line(address) && self.first.marks[address % BYTES] != 0
    }

    #[inline(always)]
    fn may_hold_line(&self, address: usize) -> bool {
        let tag = self.first.tags[slot_of(address)];
        tag == tag_of(address) || (tag != 0 && (tag.is_multiple_of(LINE) || self.first.guests[slot_of(address)]))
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
        self.first.marks[address % BYTES..][..size].iter().fold(0, |all, mark| all | mark) != 0
    }
}
