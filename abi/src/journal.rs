//! An append-only list of records on the board, for what does not fit a counter.
//!
//! A record is a header word, with its kind and length, and that many words. The kind is written
//! last, so a record whose writer died is skipped. When the journal is full, records are lost.

use core::sync::atomic::{AtomicU64, Ordering};

/// An address that means the same in every process and run: a numbered module and an address in
/// its file. Module zero is none, and then the address is absolute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(pub u64);

impl Place {
    /// The place at `offset` in `module`.
    pub const fn new(module: u16, offset: u64) -> Self {
        Self((module as u64) << 48 | offset << 16 >> 16)
    }

    /// The module's number.
    pub const fn module(self) -> u16 {
        (self.0 >> 48) as u16
    }

    /// The address in the module's file.
    pub const fn offset(self) -> u64 {
        self.0 << 16 >> 16
    }
}

/// What a record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A module's number, its [`identity`], its program's identity; then its path.
    Module = 1,
    /// A [`Place`], a [`Lesson`] and its detail.
    Lesson,
    /// A fragment: its origin as a place and as an address, its variant, its address, the length
    /// of its main path and its number of steps; for each step the address, the offset of the
    /// translation and two words of original bytes; then the code.
    Listing,
    /// The place written without the lock, and the place of the instruction that read it.
    Race,
    /// A module in a numbered address space: that number, the module's start, its end, and its start as
    /// a [`Place`].
    Mapped,
    /// The instructions that one thread has run so far, amid padding that keeps its cache line its own.
    Instructions,
    /// See [`crate::races`].
    DataRace,
    /// See [`crate::deadlocks::FINDING_WORDS`].
    Finding,
    /// A [`crate::discover::Region`].
    Region,
    /// A [`crate::discover::Section`].
    Section,
    /// A [`crate::discover::Take`].
    Take,
    /// A [`crate::discover::Give`].
    Give,
    /// A process's id, a [`Code`], its address, its length and a detail.
    Code,
}

/// A piece of our own code in a process.
#[derive(Clone, Copy, Debug)]
pub enum Code {
    /// The detail is the [`Place`] that was translated.
    Fragment,
    /// It has no length. The detail is the index of its function in the catalogue.
    Gate,
    /// The image, given by the address of its [`crate::setup::Setup`].
    Setup,
}

impl Code {
    /// Indexed by discriminant.
    pub const ALL: [Self; 3] = [Self::Fragment, Self::Gate, Self::Setup];
}

/// Something learnt about a place that would help the next run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Lesson {
    /// A trace starts here. The detail is its variant.
    Trace,
    /// The detail says whether elision paid for the lock taken here.
    Verdict,
    /// Sections that start here keep falling back.
    Paused,
    /// Sections that start here work densely on a few pages.
    Dense,
    /// Sections work all over the blocks that the call returning here allocates. The detail is their size in pages.
    Allocation,
    /// A function starts here that only passes a lock call on, and keeps a frame pointer. The detail is
    /// its length. It is worked out from symbols for a profile, and never stored.
    Wrapper,
    /// The code here comes from the source of an atomic type. The detail is its length. It is worked out
    /// from debug information for the race detector, and never stored.
    AtomicCode,
    /// Likewise, a variable here has an atomic type.
    AtomicVariable,
}

impl Lesson {
    /// Every lesson that is stored, indexed by its discriminant.
    pub const ALL: [Self; 5] = [Self::Trace, Self::Verdict, Self::Paused, Self::Dense, Self::Allocation];
}

/// A lesson from an earlier run.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Hint {
    /// The [`identity`] of the module.
    pub module: u64,
    /// The address in its file.
    pub offset: u32,
    /// What was learnt.
    pub lesson: Lesson,
    /// See [`Lesson`].
    pub detail: u8,
    /// Leaves no padding.
    pub zero: u16,
}

/// A build id folded into a word; zero for a module without one.
pub fn identity(build_id: &[u8]) -> u64 {
    build_id.iter().fold(0, |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3).rotate_left(5))
}

/// A byte string as words: its length, then its bytes.
pub fn packed(bytes: &[u8]) -> impl Iterator<Item = u64> + Clone {
    core::iter::once(bytes.len() as u64)
        .chain(bytes.chunks(8).map(|chunk| chunk.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))))
}

/// The inverse of [`packed`].
pub fn unpacked(words: &[u64]) -> impl Iterator<Item = u8> {
    let length = words.first().map_or(0, |&length| length as usize);
    words.iter().skip(1).flat_map(|word| word.to_le_bytes()).take(length)
}

/// A view of the journal.
#[derive(Clone, Copy)]
pub struct Journal<'a> {
    pub(crate) used: &'a AtomicU64,
    pub(crate) words: &'a [AtomicU64],
}

impl<'a> Journal<'a> {
    /// Appends a record, if there is room.
    pub fn append(&self, kind: Kind, words: impl Iterator<Item = u64> + Clone) {
        self.keep(kind, words);
    }

    /// The same, and returns the record's words, which its writer may go on changing.
    pub fn keep(&self, kind: Kind, words: impl Iterator<Item = u64> + Clone) -> Option<&'a [AtomicU64]> {
        let length = words.clone().count();
        let at = self.used.fetch_add(length as u64 + 1, Ordering::Relaxed) as usize;
        let (header, body) = self.words.get(at..=at + length)?.split_first()?;
        header.store((length as u64) << 8, Ordering::Relaxed);
        body.iter().zip(words).for_each(|(slot, word)| slot.store(word, Ordering::Relaxed));
        header.store((length as u64) << 8 | kind as u64, Ordering::Release);
        Some(body)
    }

    /// Whether records have been lost.
    pub fn overflowed(&self) -> bool {
        self.used.load(Ordering::Relaxed) > self.words.len() as u64
    }

    /// The words of each complete record of this kind, oldest first.
    pub fn records(self, kind: Kind) -> impl Iterator<Item = &'a [AtomicU64]> {
        self.all().filter(move |&(found, _)| found == kind as u8).map(|(_, body)| body)
    }

    /// Whether no record is still being written.
    pub fn is_settled(self) -> bool {
        self.overflowed() || self.all().all(|(kind, _)| kind != 0)
    }

    fn all(self) -> impl Iterator<Item = (u8, &'a [AtomicU64])> {
        let mut rest = &self.words[..self.words.len().min(self.used.load(Ordering::Relaxed) as usize)];
        core::iter::from_fn(move || {
            let (header, after) = rest.split_first()?;
            let header = header.load(Ordering::Acquire);
            let (body, after) = after.split_at_checked((header >> 8) as usize)?;
            rest = after;
            Some((header as u8, body))
        })
    }
}
