//! The read log: every shared load of a section with its value, in program order.
//!
//! Translated code appends entries itself, so the format is fixed. An entry is a header word and
//! the value, zero-extended to whole words. The header is the address with a tag in its top byte:
//! zero for an eight-byte load, [`SITE_TAG`] for a marker, and otherwise the size of the load. An
//! eight-byte load that only finds the way, as of a branch's target, gives its size too.

use crate::abort::Abort;
use crate::memory::{Memory, PAGE, Tape, overlap, span, word_of};
use crate::sync::scatter;
use core::ops::Range;

/// Offset of the tag in an entry.
pub const TAG: usize = 7;
/// Offset of the value in an entry.
pub const VALUE: usize = 8;
/// Tags a marker, whose value is the address of the instruction that makes the following loads.
pub const SITE_TAG: u8 = 0xff;
/// The part of a header that is the address.
pub const ADDRESS_MASK: u64 = (1 << 56) - 1;

/// How many bytes of log a load of `size` bytes takes.
pub const fn entry_size(size: usize) -> usize {
    VALUE + size.next_multiple_of(8)
}

/// Why a replay of the log failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// The entry at this position in the log no longer holds.
    Changed(usize),
    /// The section read the lock that it pretends to hold.
    ReadLock,
}

/// One logged load.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    /// Its position in the log.
    pub position: usize,
    /// What it read.
    pub bytes: Range<usize>,
    /// The instruction named by the last marker before it, or zero.
    pub site: usize,
}

/// Whether the load whose entry starts so only finds the way, or `is_incidental`.
#[inline(always)]
fn is_harmless(entry: &[u8; entry_size(8)], is_incidental: &impl Fn(usize, u64) -> bool) -> bool {
    entry[TAG] == 8 || is_incidental((word_of(entry) & ADDRESS_MASK) as usize, word_of(&entry[VALUE..]))
}

/// See the module's documentation.
#[repr(transparent)]
pub struct ReadLog(pub Tape);

impl ReadLog {
    /// The position at which the next entry will go.
    #[inline]
    pub fn position(&self) -> usize {
        self.0.len()
    }

    /// Logs that the `size` bytes at `address`, at most eight, held `value`.
    pub fn push(&mut self, address: usize, size: usize, value: u64) -> Result<(), Abort> {
        let entry = self.0.append(entry_size(8)).ok_or(Abort::LogFull)?;
        let header = address as u64 & ADDRESS_MASK | (size as u64 % 8) << 56;
        entry[..VALUE].copy_from_slice(&header.to_le_bytes());
        entry[VALUE..].copy_from_slice(&value.to_le_bytes());
        Ok(())
    }

    /// Every load, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = Read> {
        self.iter_from(0)
    }

    fn iter_from(&self, mut next: usize) -> impl Iterator<Item = Read> {
        let log = self.0.filled();
        let mut site = 0;
        core::iter::from_fn(move || {
            loop {
                let position = next;
                let header = word_of(log.get(position..position + entry_size(8))?);
                let size = match (header >> 56) as u8 {
                    SITE_TAG => {
                        site = word_of(&log[position + VALUE..]) as usize;
                        next += entry_size(8);
                        continue;
                    }
                    0 => 8,
                    size => usize::from(size),
                };
                next += entry_size(size);
                return Some(Read { position, bytes: span((header & ADDRESS_MASK) as usize, size), site });
            }
        })
    }

    /// How many loads there are, and to about how many pages.
    pub fn spread(&self) -> (usize, usize) {
        let (mut loads, mut pages) = (0, [0u64; 8]);
        for read in self.iter() {
            let hash = scatter((read.bytes.start / PAGE) as u64, 9);
            pages[hash / 64] |= 1 << (hash % 64);
            loads += 1;
        }
        (loads, pages.iter().map(|word| word.count_ones() as usize).sum())
    }

    /// Whether the log is short, and every load but those that only find the way is one for which
    /// `is_incidental` holds, given its address and its first word.
    #[inline(always)]
    pub fn has_only(&self, is_incidental: impl Fn(usize, u64) -> bool) -> bool {
        const SHORT: usize = 32 * entry_size(8);
        let log = self.0.filled();
        // Most sections are told apart by their first load.
        match log.first_chunk() {
            _ if log.len() > SHORT => false,
            Some(first) if first[TAG] != SITE_TAG && !is_harmless(first, &is_incidental) => false,
            _ => self.has_only_harmless(is_incidental),
        }
    }

    #[inline(never)]
    fn has_only_harmless(&self, is_incidental: impl Fn(usize, u64) -> bool) -> bool {
        let entry_of = |read: Read| self.0.filled()[read.position..].first_chunk();
        self.iter().filter_map(entry_of).all(|entry| is_harmless(entry, &is_incidental))
    }

    /// Repeats the loads between two positions and compares their values.
    ///
    /// Bytes for which `is_private` holds may differ, since the section changes them in place.
    /// No load may touch `lock`.
    #[inline(always)]
    pub fn replay(
        &self,
        positions: Range<usize>,
        lock: &Range<usize>,
        memory: &impl Memory,
        is_private: impl Fn(&Range<usize>) -> bool,
    ) -> Result<(), Mismatch> {
        let rest = memory.skip_unchanged(self.0.filled().get(positions.clone()).unwrap_or_default(), lock);
        if rest.is_empty() { Ok(()) } else { self.replay_closely(rest, positions.end, lock, memory, is_private) }
    }

    /// The rest of [`Self::replay`], from the entries in `rest`, which ends at position `end`.
    #[cold]
    fn replay_closely<'a>(
        &'a self,
        mut rest: &'a [u8],
        end: usize,
        lock: &Range<usize>,
        memory: &impl Memory,
        is_private: impl Fn(&Range<usize>) -> bool,
    ) -> Result<(), Mismatch> {
        loop {
            let Some(read) = self.iter_from(end - rest.len()).take(rest.len()).next() else { return Ok(()) };
            let entry = self.0.filled().get(read.position..end).unwrap_or_default();
            let Some((entry, after)) = entry.split_at_checked(entry_size(read.bytes.len())) else { return Ok(()) };
            if overlap(&read.bytes, lock) {
                return Err(Mismatch::ReadLock);
            }
            if is_private(&read.bytes) {
                rest = memory.skip_unchanged(after, lock);
                continue;
            }
            for (address, logged) in read.bytes.clone().step_by(8).zip(entry[VALUE..].as_chunks::<8>().0) {
                let changed = memory.load(address, read.bytes.len().min(8)) ^ u64::from_le_bytes(*logged);
                let bytes =
                    address + changed.trailing_zeros() as usize / 8..address + 8 - changed.leading_zeros() as usize / 8;
                if changed != 0 && !is_private(&bytes) {
                    return Err(Mismatch::Changed(read.position));
                }
            }
            rest = memory.skip_unchanged(after, lock);
        }
    }
}
