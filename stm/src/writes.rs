//! The write log: every shared store of a section, in program order and at its own width.
//!
//! Translated code appends entries itself, so the format is fixed: the address, the size, and the
//! data. Data of 16 bytes or more is placed so that it is misaligned exactly as its destination
//! is, which makes an instruction that demands alignment fault just when the original would.
//!
//! Whoever appends an entry also marks its bytes in the filter, a byte map indexed by the low 16
//! bits of the address. A load whose bytes are all unmarked need not look at the log. The mark is
//! one more than the entry's position in [`UNIT`]s, so a load whose bytes all have the same one can
//! go straight to the latest store of them. [`ASK`] stands for any later position. Marks within
//! [`WIDEST`] of either end of the filter say nothing, since an access may wrap around.
//!
//! An instruction that adds to memory and uses neither the old value nor the new one, as a shared
//! count does, need not read it, and so conflicts with nobody. If nothing but such additions has
//! been stored there, its entry is an [`ADDITION`]: the data is their sum so far, and has to be
//! *settled* by adding what memory holds before anything uses it.

use crate::abort::Abort;
use crate::memory::{Memory, PAGE, Tape, overlap, span, word_of};
use crate::write_index::WriteIndex;
use core::mem::offset_of;
use core::ops::Range;

/// Offset of the size in an entry.
pub const SIZE: usize = 8;
/// Offset of the data, or of the room for it, in an entry.
pub const DATA: usize = 16;
/// The widest single access.
pub const WIDEST: usize = 64;
/// The most log that the index can cover.
pub const CAPACITY: usize = 256 * 1024;

/// Every entry's size is a multiple of this.
pub const UNIT: usize = 32;
/// Set in the size of an entry, of at most a word, whose data is relative to memory.
pub const ADDITION: u64 = 1 << 8;
/// The mark that names no entry.
pub const ASK: u8 = 0xff;

const FILTER_BYTES: usize = 1 << 16;
/// Set in the size of an entry that is no longer to be published.
const DROPPED: u64 = 1 << 63;
/// Up to this much log, searching it is quicker than indexing it.
const SHORT_LOG: usize = 48 * UNIT;

/// How many bytes of log a store of `size` bytes takes.
pub const fn entry_size(size: usize) -> usize {
    if size <= 8 { UNIT } else { UNIT + 2 * size }
}

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C)]
pub struct WriteLog {
    /// The entries.
    pub tape: Tape,
    /// How much of the tape the index covers.
    indexed: usize,
    /// For each position, the complement of its mark in every byte. Most stay zero and untouched.
    marks: [u64; CAPACITY / UNIT],
    /// An access that wraps around finds both ends of the filter permanently marked.
    filter: [u8; FILTER_BYTES + WIDEST],
    index: WriteIndex,
}

/// One buffered store.
struct Entry<'a> {
    address: usize,
    data: &'a [u8],
    dropped: bool,
}

/// The entries of some log, oldest first. A commit walks them several times, so this is kept lean.
struct Entries<'a>(&'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        let (head, rest) = self.0.split_first_chunk::<UNIT>()?;
        let (address, size) = (word_of(head) as usize, word_of(&head[SIZE..]));
        if size <= 8 {
            self.0 = rest;
            return Some(Entry { address, data: &head[DATA..][..size as usize], dropped: false });
        }
        let (dropped, size) = (size & DROPPED != 0, usize::from(size as u8));
        // The spare room of the last entry may lie beyond the end of the log.
        let (entry, rest) = self.0.split_at(entry_size(size).min(self.0.len()));
        let padding = if size > 8 { address.wrapping_sub(entry.as_ptr().addr() + DATA) & (size - 1) } else { 0 };
        self.0 = rest;
        Some(Entry { address, data: entry.get(DATA + padding..DATA + padding + size)?, dropped })
    }
}

#[inline(always)]
fn live(log: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    Entries(log).filter(|entry| !entry.dropped).map(|entry| (entry.address, entry.data))
}

impl WriteLog {
    /// Where translated code finds the address of the next entry.
    pub const CURSOR: usize = offset_of!(Self, tape) + Tape::CURSOR;
    /// Where translated code finds the address of the first entry.
    pub const START: usize = offset_of!(Self, tape) + Tape::START;
    /// Where translated code finds a word for each position: its mark in every byte, complemented.
    pub const MARKS: usize = offset_of!(Self, marks);
    /// Where translated code finds the filter.
    pub const FILTER: usize = offset_of!(Self, filter);

    /// Gives the log its storage, of at most [`CAPACITY`] bytes.
    pub fn open(&mut self, storage: &'static mut [u8]) {
        assert!(storage.len() <= CAPACITY);
        self.tape = Tape::new(storage);
        (1..ASK).zip(&mut self.marks).for_each(|(mark, word)| *word = !u64::from_le_bytes([mark; 8]));
        self.mark_ends();
    }

    fn mark_ends(&mut self) {
        self.filter[..WIDEST].fill(ASK);
        self.filter[FILTER_BYTES..].fill(ASK);
    }

    /// Whether nothing was ever buffered in this attempt.
    #[inline]
    pub fn is_unused(&self) -> bool {
        self.tape.is_empty()
    }

    /// The stores still to be published, oldest first: (address, data).
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = (usize, &[u8])> {
        live(self.tape.filled())
    }

    /// The present end of the log. The marks of later stores lie above it, and those of earlier ones below.
    #[inline(always)]
    pub fn mark(&self) -> usize {
        self.tape.cursor()
    }

    /// The stores of [`Self::iter`], each with its mark first.
    #[inline(always)]
    pub fn marked(&self) -> impl Iterator<Item = (usize, usize, &[u8])> {
        self.iter().map(|(address, data)| (data.as_ptr().addr(), address, data))
    }

    /// Drops the stores made since `mark`.
    pub fn cut(&mut self, mark: usize) {
        self.drop_where(|_, data| data.as_ptr().addr() >= mark);
    }

    /// Buffers a store of at most eight bytes.
    pub fn push(&mut self, address: usize, data: &[u8]) -> Result<(), Abort> {
        let position = self.tape.len() / UNIT;
        let entry = self.tape.append(entry_size(8)).ok_or(Abort::LogFull)?;
        entry[..SIZE].copy_from_slice(&address.to_le_bytes());
        entry[SIZE..DATA].copy_from_slice(&data.len().to_le_bytes());
        entry[DATA..][..data.len()].copy_from_slice(data);
        self.filter[address % FILTER_BYTES..][..data.len()].fill(!self.marks[position] as u8);
        Ok(())
    }

    /// Whether a store may have been buffered to any of the `size` bytes at `address`, at most eight.
    #[inline]
    pub fn may_hold(&self, address: usize, size: usize) -> bool {
        word_of(&self.filter[address % FILTER_BYTES..]) << (64 - 8 * size) != 0
    }

    /// Settles the additions to `bytes`, with what `load` finds at an address and a size. A log that
    /// is long enough to be indexed has them all settled.
    #[inline]
    pub fn settle(
        &mut self,
        bytes: &Range<usize>,
        mut load: impl FnMut(usize, usize) -> Result<u64, Abort>,
    ) -> Result<(), Abort> {
        let all = !self.is_short();
        let mut rest = self.tape.filled_mut().get_mut(self.indexed..).unwrap_or_default();
        while let Some(head) = rest.first_chunk_mut::<UNIT>() {
            let (address, flags) = (word_of(head) as usize, word_of(&head[SIZE..]));
            let size = usize::from(flags as u8);
            if flags & (ADDITION | DROPPED) == ADDITION && (all || overlap(&span(address, size), bytes)) {
                let sum = word_of(&head[DATA..]).wrapping_add(load(address, size)?);
                head[DATA..][..8].copy_from_slice(&sum.to_le_bytes());
                head[SIZE..DATA].copy_from_slice(&size.to_le_bytes());
            }
            rest = rest.get_mut(entry_size(size)..).unwrap_or_default();
        }
        Ok(())
    }

    /// What the log holds for the `size` bytes at `address`, at most eight and just settled: the
    /// value, and a mask with all bits set in the bytes that it supplies.
    pub fn lookup(&mut self, address: usize, size: usize) -> (u64, u64) {
        let log = self.tape.filled();
        let wanted = u64::MAX >> (64 - 8 * size);
        let (value, mask) = if self.is_short() {
            live(log).fold((0, 0), |found, (at, data)| overlay(found, address, at, data))
        } else {
            live(&log[self.indexed..]).for_each(|(at, data)| self.index.insert(at, data));
            self.indexed = log.len();
            self.index.get(address)
        };
        (value & mask & wanted, mask & wanted)
    }

    /// Whether searching the log is quicker than indexing it.
    pub fn is_short(&self) -> bool {
        self.tape.len() <= SHORT_LOG
    }

    /// [`Self::lookup`] for each word that the widest access may touch, from the aligned address `first`.
    pub fn lookup_words(&self, first: usize) -> [(u64, u64); WIDEST / 8 + 1] {
        let mut words = [(0, 0); _];
        let all = span(first, 8 * words.len());
        for (at, data) in self.iter().filter(|&(at, data)| overlap(&span(at, data.len()), &all)) {
            let touched = at.saturating_sub(first) / 8..(span(at, data.len()).end - first).div_ceil(8).min(words.len());
            touched.for_each(|word| words[word] = overlay(words[word], first + 8 * word, at, data));
        }
        words
    }

    /// Drops the stores for which `take` holds. It sees them oldest first.
    #[inline(never)]
    pub fn drop_where(&mut self, mut take: impl FnMut(usize, &[u8]) -> bool) {
        self.forget_index();
        let log = self.tape.filled_mut();
        let mut position = 0;
        while let Some(Entry { address, data, dropped }) = log.get(position..).and_then(|rest| Entries(rest).next()) {
            let size = entry_size(data.len());
            if !dropped && take(address, data) {
                log[position + DATA - 1] |= (DROPPED >> 56) as u8;
            }
            position += size;
        }
    }

    /// Tries every page that publishing would write, so that publishing cannot fail half-way.
    #[inline]
    pub fn probe(&self, memory: &impl Memory) {
        let mut last_page = usize::MAX;
        for (address, data) in self.iter() {
            for byte in [address, span(address, data.len()).end - 1] {
                if byte / PAGE != last_page && !memory.faulted() {
                    last_page = byte / PAGE;
                    memory.probe(byte);
                }
            }
        }
    }

    fn forget_index(&mut self) {
        let covered = &self.tape.filled()[..self.indexed];
        live(covered).for_each(|(address, data)| self.index.erase_around(address, data.len()));
        self.indexed = 0;
    }

    /// Empties the log, in time proportional to its length.
    #[inline]
    pub fn clear(&mut self) {
        if !self.is_unused() {
            self.unmark();
        }
    }

    fn unmark(&mut self) {
        if self.indexed != 0 {
            self.forget_index();
        }
        let mut near_an_end = false;
        for Entry { address, data, .. } in Entries(self.tape.filled()) {
            let marks = &mut self.filter[address % FILTER_BYTES..][..WIDEST];
            if data.len() <= 8 {
                marks[..8].fill(0)
            } else {
                marks.fill(0)
            }
            near_an_end |= address.wrapping_add(WIDEST) % FILTER_BYTES < 2 * WIDEST;
        }
        if near_an_end {
            self.mark_ends();
        }
        self.tape.rewind();
    }
}

/// Lays `data`, stored at `at`, over the (value, mask) found so far for the word at `address`.
pub(crate) fn overlay((value, mask): (u64, u64), address: usize, at: usize, data: &[u8]) -> (u64, u64) {
    let (data, shift) =
        if at <= address { (data.get(address - at..).unwrap_or_default(), 0) } else { (data, at - address) };
    if data.is_empty() || shift >= 8 {
        return (value, mask);
    }
    let covered = u64::MAX >> (64 - 8 * data.len().min(8)) << (8 * shift);
    (value & !covered | word_of(data) << (8 * shift), mask | covered)
}
