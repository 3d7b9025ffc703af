//! The write log: every shared store of a section, in program order and at its own width.
//!
//! Translated code appends entries itself, so the format is fixed: the address, the size, and the
//! data. Whoever appends an entry then puts its data in the [`Mirror`] too, where later loads find it.
//! The log itself is searched only for what the mirror cannot tell.
//!
//! An instruction that adds to memory and uses neither the old value nor the new one, as a shared
//! count does, need not read it, and so conflicts with nobody. If nothing but such additions has
//! been stored there, its entry is an [`ADDITION`]: the data is their sum so far, and has to be
//! *settled* by adding what memory holds before anything uses it.

use crate::abort::Abort;
use crate::memory::{Memory, PAGE, Tape, overlap, span, word_of};
use crate::mirror::Mirror;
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

/// Set in the size of an entry that is no longer to be published.
const DROPPED: u64 = 1 << 63;
/// Up to this much log, searching it is quicker than indexing it.
const SHORT_LOG: usize = 48 * UNIT;

/// How many bytes of log a store of `size` bytes takes.
pub const fn entry_size(size: usize) -> usize {
    (DATA + size).next_multiple_of(UNIT)
}

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C)]
pub struct WriteLog {
    /// The entries.
    pub tape: Tape,
    /// How much of the tape the index covers.
    indexed: usize,
    /// Whether any entry is or was an [`ADDITION`].
    has_additions: bool,
    /// The bytes whose loads have to ask.
    watched: Range<usize>,
    mirror: Mirror,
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
        let (entry, rest) = self.0.split_at(entry_size(size).min(self.0.len()));
        self.0 = rest;
        Some(Entry { address, data: entry.get(DATA..DATA + size)?, dropped })
    }
}

#[inline(always)]
fn live(log: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    Entries(log).filter(|entry| !entry.dropped).map(|entry| (entry.address, entry.data))
}

impl WriteLog {
    /// Where translated code finds the address of the next entry.
    pub const CURSOR: usize = offset_of!(Self, tape) + Tape::CURSOR;
    /// Where it sets a byte to one when it appends an [`ADDITION`].
    pub const HAS_ADDITIONS: usize = offset_of!(Self, has_additions);
    /// Where it finds the [`Mirror`].
    pub const MIRROR: usize = offset_of!(Self, mirror);

    /// Gives the log its storage, of at most [`CAPACITY`] bytes.
    pub fn open(&mut self, storage: &'static mut [u8]) {
        assert!(storage.len() <= CAPACITY);
        self.tape = Tape::new(storage);
        self.mirror.open();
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
        let entry = self.tape.append(entry_size(8)).ok_or(Abort::LogFull)?;
        entry[..SIZE].copy_from_slice(&address.to_le_bytes());
        entry[SIZE..DATA].copy_from_slice(&data.len().to_le_bytes());
        entry[DATA..][..data.len()].copy_from_slice(data);
        self.mirror.store(address, data);
        Ok(())
    }

    /// Keeps translated code from loading any of `bytes`, at most [`WIDEST`], by itself until the log is emptied.
    #[inline(always)]
    pub fn watch(&mut self, bytes: Range<usize>) {
        self.mirror.watch(&bytes);
        self.watched = bytes;
    }

    /// Whether a store may have been buffered to any of `bytes`.
    #[inline(always)]
    pub fn may_hold(&self, bytes: &Range<usize>) -> bool {
        self.mirror.may_hold(bytes)
    }

    /// Whether one may have been buffered that has bytes on both sides of `edge`.
    #[inline(always)]
    pub fn may_straddle(&self, edge: usize) -> bool {
        self.mirror.may_hold_byte(edge.wrapping_sub(1)) && self.mirror.may_hold_byte(edge)
    }

    /// Settles the additions to `bytes`, with what `load` finds at an address and a size. A log that
    /// is long enough to be indexed has them all settled.
    #[inline]
    pub fn settle(
        &mut self,
        bytes: &Range<usize>,
        mut load: impl FnMut(usize, usize) -> Result<u64, Abort>,
    ) -> Result<(), Abort> {
        if !self.has_additions {
            return Ok(());
        }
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
                self.mirror.distrust(address, data.len());
                log[position + DATA - 1] |= (DROPPED >> 56) as u8;
            }
            position += size;
        }
    }

    /// Tries every page that publishing would write, so that publishing cannot fail half-way. The page that holds
    /// `writable` is known to be so.
    #[inline]
    pub fn probe(&self, writable: usize, memory: &impl Memory) {
        // A probe is a locked instruction, and stores go back and forth between a few pages.
        let mut tried = [writable / PAGE; 8];
        for (address, data) in self.iter() {
            for byte in [address, address.wrapping_add(data.len() - 1)] {
                let page = byte / PAGE;
                if tried[page % 8] != page && page != writable / PAGE && !memory.faulted() {
                    tried[page % 8] = page;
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
        if !self.watched.is_empty() {
            let watched = core::mem::take(&mut self.watched);
            self.mirror.erase(watched.start, watched.len());
        }
    }

    fn unmark(&mut self) {
        if self.indexed != 0 {
            self.forget_index();
        }
        for Entry { address, data, .. } in Entries(self.tape.filled()) {
            self.mirror.erase(address, data.len());
        }
        self.has_additions = false;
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
