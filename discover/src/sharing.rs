//! How threads use one word: whether it is shared, whether it is written while it is, and under which locks.
//!
//! A word is *handed over*, and starts afresh, where the two threads are plainly in order: across a
//! thread's creation, a join or a barrier. A heap word may also change hands once for nothing, as a
//! message does.

const TOUCHED: u16 = 1;
/// More than one thread has touched it.
const SHARED: u16 = 1 << 1;
/// They have done so since it was last handed over.
const CONCURRENT: u16 = 1 << 2;
/// It has been written since then.
const CONTESTED: u16 = 1 << 3;
/// It may still change hands for nothing.
const MOVABLE: u16 = 1 << 4;
/// It is a lock, or is used atomically.
const SYNCHRONISES: u16 = 1 << 5;
const FLAG_BITS: u32 = 6;
/// Sections with higher numbers are not remembered in words.
pub const MOST_SECTIONS: usize = 1 << (16 - FLAG_BITS);

/// A set of locks, as two bits of 32 for each. Two sets have a lock in common, as far as can be told,
/// if they have two bits in common.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Locks(u32);

impl Locks {
    pub fn with(self, lock: u64) -> Self {
        let hash = (lock.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
        let (first, distance) = (hash >> 27, 1 + (hash >> 11 & 0xffff) % 31);
        Self(self.0 | (1u32 | 1 << distance).rotate_left(first))
    }

    pub fn is_empty(self) -> bool {
        self.0 & self.0.wrapping_sub(1) == 0
    }
}

/// A thread, and when it last waited for others. Times are those of a clock that ticks at such events.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub number: u16,
    pub creator: u16,
    pub born: u32,
    pub passed_barrier: u32,
    pub joined: u32,
    pub locks: Locks,
    /// The number of the real section that it is in, or zero.
    pub section: u16,
}

/// The clock, and which threads have ended.
pub struct Threads {
    pub now: u32,
    /// Every word was handed over at this time.
    pub acquitted: u32,
    pub has_ended: alloc::vec::Vec<bool>,
}

#[derive(Clone, Copy, Default)]
pub struct Sharing {
    /// Those held at every access since it became concurrent.
    locks: Locks,
    /// The last thread to touch it, and when.
    time: u32,
    thread: u16,
    /// Flags, and above them the section in which its only thread last touched it.
    state: u16,
}

impl Sharing {
    fn has(&self, flag: u16) -> bool {
        self.state & flag != 0
    }

    pub fn is_touched(&self) -> bool {
        self.state != 0
    }

    pub fn is_shared(&self) -> bool {
        self.has(SHARED)
    }

    pub fn is_contested(&self) -> bool {
        self.has(CONTESTED)
    }

    pub fn is_unprotected(&self) -> bool {
        self.is_contested() && self.locks.is_empty()
    }

    pub fn synchronises(&self) -> bool {
        self.has(SYNCHRONISES)
    }

    pub fn mark_synchronising(&mut self) {
        self.state |= SYNCHRONISES;
    }

    pub fn begin(&mut self, thread: &Standing, on_heap: bool) {
        (self.thread, self.state) = (thread.number, TOUCHED | if on_heap { MOVABLE } else { 0 });
    }

    /// Hears of an access. If that makes the word shared, returns the section in which it was last touched.
    #[inline]
    pub fn touch(&mut self, thread: &Standing, threads: &Threads, writes: bool) -> Option<u16> {
        let mut newly_shared = None;
        if self.thread != thread.number {
            newly_shared = (!self.is_shared()).then_some(self.state >> FLAG_BITS);
            self.change_hands(thread, threads);
        } else if self.time < thread.passed_barrier.max(threads.acquitted) {
            self.state &= !(CONCURRENT | CONTESTED);
        } else if !self.is_shared() && thread.section != 0 {
            self.state = (self.state % (1 << FLAG_BITS)) | (thread.section << FLAG_BITS);
        }
        self.time = threads.now;
        if self.has(CONCURRENT) {
            self.locks.0 &= thread.locks.0;
            self.state |= if writes { CONTESTED } else { 0 };
        }
        newly_shared
    }

    fn change_hands(&mut self, thread: &Standing, threads: &Threads) {
        let is_handed_over = self.time < thread.passed_barrier.max(threads.acquitted)
            || (self.thread == thread.creator && self.time < thread.born)
            || (self.time < thread.joined && threads.has_ended[usize::from(self.thread)]);
        if is_handed_over {
            self.state &= !(CONCURRENT | CONTESTED);
        } else if self.has(MOVABLE) {
            self.state &= !MOVABLE;
        } else if !self.has(CONCURRENT) {
            (self.state, self.locks) = (self.state | CONCURRENT, thread.locks);
        }
        (self.thread, self.state) = (thread.number, self.state | SHARED);
    }
}
