//! The write log: every shared store of a section, in program order and at its own width.
//!
//! Translated code appends entries itself, so the format is fixed: the address, the size, and the
//! data. Data of 16 bytes or more is placed so that it is misaligned exactly as its destination
//! is, which makes an instruction that demands alignment fault just when the original would.
//!
//! Whoever appends an entry also marks its bytes in the filter, a byte map indexed by the low 16
//! bits of the address. A load whose bytes are all unmarked need not look at the log.

use crate::abort::Abort;
use crate::memory::{Memory, PAGE, Tape, span, word_of};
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

const FILTER_BYTES: usize = 1 << 16;
/// Set in the size of an entry that is no longer to be published.
const DROPPED: u64 = 1 << 63;
/// Up to this much log, searching it is quicker than indexing it.
const SHORT_LOG: usize = 12 * entry_size(8);

/// How many bytes of log a store of `size` bytes takes.
pub const fn entry_size(size: usize) -> usize {
    DATA + if size <= 8 { 8 } else { 2 * size }
}

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C)]
pub struct WriteLog {
    /// The entries.
    pub tape: Tape,
    /// How much of the tape the index covers.
    indexed: usize,
    /// An access that wraps around finds both ends of the filter permanently marked.
    filter: [u8; FILTER_BYTES + WIDEST],
    index: WriteIndex,
}

/// One buffered store.
struct Entry {
    position: usize,
    address: usize,
    data: Range<usize>,
    dropped: bool,
}

fn entry_at(log: &[u8], position: usize) -> Option<Entry> {
    let header = log.get(position..position + DATA)?;
    let (address, size) = (word_of(header) as usize, word_of(&header[SIZE..]));
    let (dropped, size) = (size & DROPPED != 0, usize::from(size as u8));
    let mut start = position + DATA;
    if size > 8 {
        start += address.wrapping_sub(log.as_ptr() as usize + start) & (size - 1);
    }
    (start + size <= log.len()).then_some(Entry { position, address, data: start..start + size, dropped })
}

fn entries(log: &[u8], from: usize) -> impl Iterator<Item = Entry> {
    core::iter::successors(entry_at(log, from), |last| entry_at(log, last.position + entry_size(last.data.len())))
}

fn live(log: &[u8], from: usize) -> impl Iterator<Item = (usize, &[u8])> {
    entries(log, from).filter(|entry| !entry.dropped).map(|entry| (entry.address, &log[entry.data]))
}

fn mark(filter: &mut [u8; FILTER_BYTES + WIDEST], address: usize, size: usize, mark: u8) {
    let marks = &mut filter[address % FILTER_BYTES..][..size];
    match marks.as_mut_array::<8>() {
        Some(word) => *word = [mark; 8],
        None => marks.fill(mark),
    }
}

impl WriteLog {
    /// Where translated code finds the address of the next entry.
    pub const CURSOR: usize = offset_of!(Self, tape) + Tape::CURSOR;
    /// Where translated code finds the filter.
    pub const FILTER: usize = offset_of!(Self, filter);

    /// Gives the log its storage, of at most [`CAPACITY`] bytes.
    pub fn open(&mut self, storage: &'static mut [u8]) {
        assert!(storage.len() <= CAPACITY);
        self.tape = Tape::new(storage);
        self.mark_ends();
    }

    fn mark_ends(&mut self) {
        self.filter[..WIDEST].fill(0xff);
        self.filter[FILTER_BYTES..].fill(0xff);
    }

    /// Whether nothing was ever buffered in this attempt.
    pub fn is_unused(&self) -> bool {
        self.tape.len() == 0
    }

    /// The stores still to be published, oldest first: (address, data).
    pub fn iter(&self) -> impl Iterator<Item = (usize, &[u8])> {
        live(self.tape.filled(), 0)
    }

    /// Buffers a store of at most eight bytes.
    pub fn push(&mut self, address: usize, data: &[u8]) -> Result<(), Abort> {
        let entry = self.tape.append(entry_size(8)).ok_or(Abort::LogFull)?;
        entry[..SIZE].copy_from_slice(&address.to_le_bytes());
        entry[SIZE..DATA].copy_from_slice(&data.len().to_le_bytes());
        entry[DATA..][..data.len()].copy_from_slice(data);
        mark(&mut self.filter, address, data.len(), 0xff);
        Ok(())
    }

    /// What the log holds for the `size` bytes at `address`, at most eight: the value, and a mask
    /// with all bits set in the bytes that it supplies.
    pub fn lookup(&mut self, address: usize, size: usize) -> (u64, u64) {
        let log = self.tape.filled();
        let wanted = u64::MAX >> (64 - 8 * size);
        if word_of(&self.filter[address % FILTER_BYTES..]) & wanted == 0 {
            return (0, 0);
        }
        let (value, mask) = if log.len() <= SHORT_LOG {
            live(log, 0).fold((0, 0), |found, (at, data)| overlay(found, address, at, data))
        } else {
            live(log, self.indexed).for_each(|(at, data)| self.index.insert(at, data));
            self.indexed = log.len();
            self.index.get(address)
        };
        (value & mask & wanted, mask & wanted)
    }

    /// Drops the stores for which `take` holds. It sees them oldest first.
    pub fn drop_where(&mut self, mut take: impl FnMut(usize, &[u8]) -> bool) {
        self.forget_index();
        let log = self.tape.filled_mut();
        let mut position = 0;
        while let Some(entry) = entry_at(log, position) {
            position += entry_size(entry.data.len());
            if !entry.dropped && take(entry.address, &log[entry.data]) {
                log[entry.position + DATA - 1] |= (DROPPED >> 56) as u8;
            }
        }
    }

    /// Tries every page that publishing would write, so that publishing cannot fail half-way.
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
        live(covered, 0).for_each(|(address, data)| self.index.erase_around(address, data.len()));
        self.indexed = 0;
    }

    /// Empties the log, in time proportional to its length.
    pub fn clear(&mut self) {
        if self.is_unused() {
            return;
        }
        self.forget_index();
        for entry in entries(self.tape.filled(), 0) {
            mark(&mut self.filter, entry.address, entry.data.len(), 0);
        }
        self.mark_ends();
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
