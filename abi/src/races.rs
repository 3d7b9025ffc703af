//! What `sle-run races` tells the runtime, and what it is told.

/// The user's choices.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Options {
    /// Whether every access is logged.
    pub full: bool,
}

/// What an access did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Action {
    /// It read.
    Read,
    /// It wrote.
    Write,
    /// It gave the memory back to its allocator.
    Free,
}

impl Action {
    /// Every one, indexed by its discriminant.
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Free];
}

/// The first word of a [`crate::journal::Kind::DataRace`] record.
///
/// A race goes on with the memory: its address, that as a place, the number of the thread whose stack has it, the
/// offset in its heap block, that block's size, and the block's stack. The two accesses follow, the earlier first.
///
/// An access is its [`Action`], its size, its thread's number, and the place of its instruction; then its stack,
/// the stack that created its thread, and its locks. An access that is put down to a call has no instruction.
///
/// A stack is a count, and that many places of return addresses, innermost first. Locks are a count of words, and
/// three for each: its place, the place of the return address of the call that took it, and whether it is shared.
/// Any number that is not known is [`UNKNOWN`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Record {
    /// See above.
    Race,
    /// A race on what has since turned out to be an atomic variable.
    Retracted,
    /// A thread's accesses were not looked at, because too many others were alive.
    Unwatched,
}

/// See [`Record`].
pub const UNKNOWN: u64 = u64::MAX;
