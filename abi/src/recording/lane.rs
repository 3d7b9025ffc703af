//! A ring through which one thread sends events to the frontend. When it is full, events are lost.
//!
//! An event is a header word, with its kind and length, and that many words.

use crate::board::Counter;
use core::sync::atomic::{AtomicU64, Ordering::*};

const WORDS: u64 = 1 << 16;

/// What an event holds. Addresses are those of the thread's address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Event {
    /// The thread's process id, its own id, and two words of its name.
    Thread,
    /// A period's start and end, and the thread's short waits and holds in it by [`super::Doing`].
    Activity,
    /// One wait or hold that is in no activity: the tally, the [`super::Doing`], its start and length.
    Span,
    /// A thread is about to wait: the tally, how many contentions this stands for, the return address,
    /// the stack pointer after the return, `rbx`, `rbp` and `r12` to `r15`; then the stack from there.
    Stack,
    /// The length of the wait that the last stack was for.
    Waited,
    /// One execution of a section: the tally, the time, whether it was followed to its end or an obstacle, the loads,
    /// the stores, one more than the first [`sle_stm::abort::Abort`] that it met or else zero, and where;
    /// then a packed [`Word`] for each word that it touched.
    Trace,
}

impl Event {
    const ALL: [Self; 6] = [Self::Thread, Self::Activity, Self::Span, Self::Stack, Self::Waited, Self::Trace];
}

/// What one execution did with an aligned word of memory. Masks have a bit for each byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Word {
    /// Its address.
    pub address: u64,
    /// The bytes that were loaded before the section had stored to them.
    pub needed: u8,
    /// The bytes that were stored to.
    pub written: u8,
    /// Whether any byte was loaded.
    pub read: bool,
    /// Whether a needed byte was loaded other than to add to it blindly.
    pub inspected: bool,
    /// The first instruction that stored to it.
    pub writer: u64,
}

impl Word {
    /// The word in an event.
    pub fn pack(self) -> [u64; 2] {
        let flags = u64::from(self.read) | u64::from(self.inspected) << 1;
        [self.address & !7 | flags, self.writer << 16 | u64::from(self.written) << 8 | u64::from(self.needed)]
    }

    /// The inverse of [`Self::pack`].
    pub fn unpack([first, second]: [u64; 2]) -> Self {
        Self {
            address: first & !7,
            needed: second as u8,
            written: (second >> 8) as u8,
            read: first & 1 != 0,
            inspected: first & 2 != 0,
            writer: second >> 16,
        }
    }
}

/// See the module's documentation.
#[repr(C, align(4096))]
pub struct Lane {
    written: Counter,
    read: Counter,
    words: [AtomicU64; WORDS as usize],
}

impl Lane {
    /// Whether the frontend has fallen behind.
    pub fn is_backed_up(&self) -> bool {
        self.written.0.load(Relaxed).wrapping_sub(self.read.0.load(Acquire)) > WORDS / 2
    }

    fn at(&self, position: u64) -> &AtomicU64 {
        &self.words[(position % WORDS) as usize]
    }

    /// Sends an event of `head` followed by `rest`, if there is room.
    pub fn send(&self, event: Event, head: &[u64], rest: &[u64]) -> bool {
        let (mut position, length) = (self.written.0.load(Relaxed), (head.len() + rest.len()) as u64);
        let backlog = position.wrapping_sub(self.read.0.load(Acquire));
        if backlog.saturating_add(length) >= WORDS {
            return false;
        }
        for &word in [length << 8 | event as u64].iter().chain(head).chain(rest) {
            self.at(position).store(word, Relaxed);
            position += 1;
        }
        self.written.0.store(position, Release);
        true
    }

    /// Takes the oldest event, whose words go to `keep`. A target may have scribbled on them.
    pub fn receive(&self, mut keep: impl FnMut(u64)) -> Option<Event> {
        let (position, end) = (self.read.0.load(Relaxed), self.written.0.load(Acquire));
        let backlog = Some(end.wrapping_sub(position)).filter(|backlog| (1..=WORDS).contains(backlog))?;
        let header = self.at(position).load(Relaxed);
        let (event, length) = (Event::ALL.get(usize::from(header as u8)).copied(), (header >> 8).min(backlog - 1));
        (1..=length).for_each(|offset| keep(self.at(position.wrapping_add(offset)).load(Relaxed)));
        self.read.0.store(position.wrapping_add(1 + length), Release);
        event
    }
}
