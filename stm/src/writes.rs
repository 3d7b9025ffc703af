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
use crate::pages::page_of;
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

/// The size of an entry.
pub const ENTRY: usize = 32;
/// The most data in one. A wider store takes several, as it would if it were written back by baseline instructions.
pub const WIDEST_ENTRY: usize = ENTRY - DATA;
/// Set in the size of an entry, of at most a word, whose data is relative to memory.
pub const ADDITION: u64 = 1 << 8;

/// Set in the size of an entry that is no longer to be published.
const DROPPED: u64 = 1 << 63;
/// Indexing a log costs about as much as searching it this many times.
const SEARCHES: usize = 24;
/// A log of up to this length is never indexed.
const SHORT_LOG: usize = 48 * ENTRY;

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C)]
pub struct WriteLog {
    /// The entries.
    pub tape: Tape,
    /// How much of the tape the index covers.
    indexed: usize,
    /// How much of it has been searched without the index, all told.
    searched: usize,
    /// Whether any entry is or was an [`ADDITION`].
    has_additions: bool,
    /// The bytes whose loads have to ask.
    watched: Range<usize>,
    mirror: Mirror,
    index: WriteIndex,
}

/// One buffered store.
#[derive(Clone, Copy)]
struct Entry<'a>(&'a [u8; ENTRY]);

impl<'a> Entry<'a> {
    #[inline(always)]
    fn address(self) -> usize {
        word_of(self.0) as usize
    }

    /// The size with its flags.
    #[inline(always)]
    fn shape(self) -> u64 {
        word_of(&self.0[SIZE..])
    }

    #[inline(always)]
    fn size(self) -> usize {
        self.0[SIZE].into()
    }

    #[inline(always)]
    fn data(self) -> &'a [u8] {
        &self.0[DATA..][..self.size().min(WIDEST_ENTRY)]
    }

    #[inline(always)]
    fn is_dropped(self) -> bool {
        self.shape() & DROPPED != 0
    }
}

#[inline(always)]
fn entries(log: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    log.as_chunks().0.iter().map(Entry)
}

#[inline(always)]
fn live(log: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    entries(log).filter(|entry| !entry.is_dropped()).map(|entry| (entry.address(), entry.data()))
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
        let entry = self.tape.append(ENTRY).ok_or(Abort::LogFull)?;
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
    /// is to be indexed has them all settled.
    #[inline]
    pub fn settle(
        &mut self,
        bytes: &Range<usize>,
        mut load: impl FnMut(usize, usize) -> Result<u64, Abort>,
    ) -> Result<(), Abort> {
        if !self.has_additions {
            return Ok(());
        }
        let all = self.wants_index();
        for bytes_of_entry in self.tape.filled_mut()[self.indexed..].as_chunks_mut().0 {
            let entry = Entry(bytes_of_entry);
            if entry.shape() & (ADDITION | DROPPED) != ADDITION {
                continue;
            }
            let (address, size) = (entry.address(), entry.size());
            if all || overlap(&span(address, size), bytes) {
                let sum = word_of(&entry.0[DATA..]).wrapping_add(load(address, size)?);
                bytes_of_entry[DATA..][..8].copy_from_slice(&sum.to_le_bytes());
                bytes_of_entry[SIZE..DATA].copy_from_slice(&size.to_le_bytes());
            }
        }
        Ok(())
    }

    /// What the log holds for the `size` bytes at `address`, at most eight and just settled: the
    /// value, and a mask with all bits set in the bytes that it supplies.
    pub fn lookup(&mut self, address: usize, size: usize) -> (u64, u64) {
        let log = self.tape.filled();
        let wanted = u64::MAX >> (64 - 8 * size);
        let (value, mask) = if !self.wants_index() {
            self.searched += log.len();
            search(log, address, wanted)
        } else {
            live(&log[self.indexed..]).for_each(|(at, data)| self.index.insert(at, data));
            self.indexed = log.len();
            self.index.get(address)
        };
        (value & mask & wanted, mask & wanted)
    }

    /// Whether searches have come to cost more than an index would.
    #[inline]
    pub fn wants_index(&self) -> bool {
        self.indexed != 0 || self.searched > SEARCHES * self.tape.len().max(SHORT_LOG) && self.tape.len() > SHORT_LOG
    }

    /// [`Self::lookup`] for each word that the widest access may touch, from the aligned address `first`.
    pub fn lookup_words(&mut self, first: usize) -> [(u64, u64); WIDEST / 8 + 1] {
        self.searched += self.tape.len();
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
        for bytes in self.tape.filled_mut().as_chunks_mut().0 {
            let entry = Entry(bytes);
            if !entry.is_dropped() && take(entry.address(), entry.data()) {
                self.mirror.distrust(entry.address(), entry.size());
                bytes[DATA - 1] |= (DROPPED >> 56) as u8;
            }
        }
    }

    /// Tries every page that publishing would write, so that publishing cannot fail half-way. The page that holds
    /// `writable` is known to be so.
    #[inline]
    pub fn probe(&self, writable: usize, memory: &impl Memory) {
        // A probe is a locked instruction, and most stores are to that page or to the one before them.
        let (known, mut latest) = (page_of(writable), page_of(writable));
        for entry in entries(self.tape.filled()) {
            let lies_in = |page: usize| entry.address().wrapping_sub(page) <= PAGE - WIDEST_ENTRY;
            if lies_in(known) || lies_in(latest) || entry.is_dropped() {
                continue;
            }
            let last_byte = entry.address().wrapping_add(entry.size() - 1);
            latest = page_of(entry.address());
            memory.probe(entry.address());
            if page_of(last_byte) != latest {
                memory.probe(last_byte);
            }
            if memory.faulted() {
                return;
            }
        }
    }

    /// Makes the stores in their order, all additions being settled. Shows `reach` the mark of each before it is made.
    #[inline(always)]
    pub fn write_back(&self, memory: &impl Memory, mut reach: impl FnMut(usize)) {
        for entry in entries(self.tape.filled()) {
            let data = &entry.0[DATA..];
            if !entry.is_dropped() {
                reach(data.as_ptr().addr());
            }
            // The commonest sizes come first, and as constants.
            if entry.shape() == 8 {
                memory.store(entry.address(), &data[..8]);
            } else if entry.shape() == 4 {
                memory.store(entry.address(), &data[..4]);
            } else if !entry.is_dropped() {
                memory.store(entry.address(), entry.data());
            }
        }
    }

    fn forget_index(&mut self) {
        let covered = &self.tape.filled()[..self.indexed];
        live(covered).for_each(|(address, data)| self.index.erase_around(address, data.len()));
        self.indexed = 0;
    }

    /// Empties the log, in time proportional to its length.
    #[inline(always)]
    pub fn clear(&mut self) {
        if !self.is_unused() {
            self.unmark();
        }
        if !self.watched.is_empty() {
            let watched = core::mem::take(&mut self.watched);
            self.mirror.erase(watched.start, watched.len());
        }
    }

    #[inline(never)]
    fn unmark(&mut self) {
        if self.indexed != 0 {
            self.forget_index();
        }
        for entry in entries(self.tape.filled()) {
            self.mirror.erase(entry.address(), entry.size());
        }
        (self.has_additions, self.searched) = (false, 0);
        self.tape.rewind();
    }
}

/// The (value, mask) of the word at `address`, from the latest stores that cover the bytes in `wanted`.
fn search(log: &[u8], address: usize, wanted: u64) -> (u64, u64) {
    let (mut value, mut mask) = (0, 0);
    for entry in log.as_chunks().0.iter().rev().map(Entry) {
        let is_near = entry.address().wrapping_sub(address).wrapping_add(WIDEST_ENTRY) < WIDEST_ENTRY + 8;
        if is_near && !entry.is_dropped() {
            let (older, covered) = overlay((0, 0), address, entry.address(), entry.data());
            (value, mask) = (value | older & !mask, mask | covered);
            if mask & wanted == wanted {
                break;
            }
        }
    }
    (value, mask)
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
