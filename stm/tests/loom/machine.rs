//! A few words and locks, and sections on them. Loads acquire and stores release, as on x86.

use std::ops::Range;
use std::sync::Arc;

use loom::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use loom::sync::atomic::{AtomicBool, AtomicU64};
use loom::thread::{self, JoinHandle};
use sle_stm::abort::Abort;
use sle_stm::order::{Attempt, CommitOrder, Order};

#[derive(Default)]
struct Lock {
    held: AtomicBool,
    stamp: AtomicU64,
}

impl Lock {
    fn try_take(&self) -> bool {
        !self.held.swap(true, AcqRel)
    }
}

#[derive(Default)]
pub struct Machine {
    pub order: CommitOrder,
    words: [AtomicU64; 4],
    locks: [Lock; 2],
}

impl Machine {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub fn spawn<T: 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + 'static) -> JoinHandle<T> {
        let machine = self.clone();
        thread::spawn(move || work(&machine))
    }

    pub fn load(&self, word: usize) -> u64 {
        self.words[word].load(Acquire)
    }

    pub fn store(&self, word: usize, value: u64) {
        self.words[word].store(value, Release);
    }

    /// Runs `body` under the real lock if that is free, and says whether it was.
    pub fn hold(&self, lock: usize, stamps: bool, body: impl FnOnce()) -> bool {
        let lock = &self.locks[lock];
        let taken = lock.try_take();
        if taken {
            body();
            if stamps {
                lock.stamp.fetch_add(1, Release);
            }
            lock.held.swap(false, AcqRel);
        }
        taken
    }

    pub fn section(&self, lock: usize) -> Section<'_> {
        let (reads, writes) = Default::default();
        Section {
            machine: self,
            lock: &self.locks[lock],
            holding: false,
            long: false,
            stamped: true,
            replays: 0,
            reads,
            writes,
        }
    }
}

/// An attempt under one elided lock.
pub struct Section<'a> {
    machine: &'a Machine,
    lock: &'a Lock,
    holding: bool,
    pub long: bool,
    /// Whether real holders of the lock advance its stamp.
    pub stamped: bool,
    pub replays: u32,
    /// The logs, as (word, value).
    pub reads: Vec<(usize, u64)>,
    pub writes: Vec<(usize, u64)>,
}

impl Section<'_> {
    pub fn read(&mut self, word: usize) -> u64 {
        let value = self.machine.load(word);
        self.reads.push((word, value));
        value
    }

    pub fn commit_in(&mut self, order: Order, queue: u64) -> bool {
        let committed = self.machine.order.commit(self, order, queue).is_ok();
        assert!(!self.holding, "the real lock was not released");
        committed
    }

    pub fn commit(&mut self) -> bool {
        self.commit_in(Order::Sla, 4)
    }
}

fn bytes(&(word, _): &(usize, u64)) -> Range<usize> {
    64 * word..64 * word + 8
}

impl Attempt for Section<'_> {
    fn is_read_only(&self) -> bool {
        self.writes.is_empty()
    }

    fn is_long(&self) -> bool {
        self.long
    }

    fn has_one_lock(&self) -> bool {
        true
    }

    fn stamp(&self) -> Option<u64> {
        self.stamped.then(|| self.lock.stamp.load(Acquire))
    }

    fn await_free_locks(&self) -> bool {
        !self.lock.held.load(Acquire)
    }

    fn replay(&mut self) -> Result<(), Abort> {
        self.replays += 1;
        self.reads.iter().all(|&(word, value)| self.machine.load(word) == value).then_some(()).ok_or(Abort::Conflict)
    }

    fn take_locks(&mut self, replay: bool) -> Result<(), Abort> {
        self.holding = self.lock.held.compare_exchange(false, true, AcqRel, Relaxed).is_ok();
        match (self.holding, replay) {
            (false, _) => Err(Abort::LockBusy),
            (true, true) => self.replay(),
            (true, false) => Ok(()),
        }
    }

    fn release_locks(&mut self) {
        if std::mem::take(&mut self.holding) {
            self.lock.held.swap(false, AcqRel);
        }
    }

    fn publish(&mut self) -> Result<(), Abort> {
        assert!(self.holding, "published without the real lock");
        self.writes.iter().for_each(|&(word, value)| self.machine.store(word, value));
        Ok(())
    }

    fn each_read(&self, visit: impl FnMut(Range<usize>)) {
        self.reads.iter().map(bytes).for_each(visit);
    }

    fn each_write(&self, visit: impl FnMut(Range<usize>)) {
        self.writes.iter().map(bytes).for_each(visit);
    }

    fn pause(&self, _: u32) {
        thread::yield_now();
    }
}
