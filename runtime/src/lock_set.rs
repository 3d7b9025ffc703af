//! The locks that a section pretends to hold.

use crate::lock_kinds::{Kind, Verb};
use crate::locks::Lock;
use crate::{dormancy, start};
use core::mem::MaybeUninit;
use core::ops::Range;
use sle_abi::setup::Hook;
use sle_stm::abort::Abort;
use sle_stm::memory::overlap;
use sle_stm::writes::WriteLog;

/// A section that touches more distinct locks than this takes the real ones.
const MOST_LOCKS: usize = 16;

/// One lock of a section.
#[derive(Clone, Copy)]
pub struct Elided {
    pub lock: Lock,
    /// How often the section holds it now.
    depth: u32,
    /// Where the read log stood when the section first took it.
    pub position: usize,
    /// Whether its real holders advance its stamp.
    pub stamped: bool,
}

/// A section's latest unlock of one lock.
#[derive(Clone, Copy)]
struct Unlock {
    /// Grows from each unlock to the next.
    number: u64,
    /// The end of the write log at the time.
    mark: usize,
}

/// Every lock that a section has taken, in order, released or not. All zeroes is an empty set.
pub struct LockSet {
    /// The first `count` are there.
    locks: [MaybeUninit<Elided>; MOST_LOCKS],
    count: usize,
    /// The sum of the depths.
    depth: u32,
    /// By position in `locks`. Kept only while there is more than one lock.
    unlocks: [Unlock; MOST_LOCKS],
    unlock_count: u64,
}

impl LockSet {
    #[inline(always)]
    pub fn all(&self) -> &[Elided] {
        // SAFETY: only `add` raises the count, having written that element.
        unsafe { core::slice::from_raw_parts(self.locks.as_ptr().cast(), self.count) }
    }

    /// Makes `lock` the only one, and returns what its call should.
    #[inline(always)]
    pub fn begin(&mut self, lock: Lock) -> Result<u64, Abort> {
        (self.count, self.depth) = (0, 1);
        self.add(lock, 0)
    }

    /// The same for a lock as an earlier section had it.
    #[inline(always)]
    pub fn begin_again(&mut self, elided: Elided) {
        self.locks[0].write(Elided { depth: 1, ..elided });
        (self.count, self.depth) = (1, 1);
    }

    /// The lock that the section began with.
    #[inline(always)]
    pub fn first(&self) -> &Elided {
        debug_assert!(self.count > 0);
        // SAFETY: this is only asked of a section, which has begun with one.
        unsafe { self.locks[0].assume_init_ref() }
    }

    /// Whether a call to the unlock function `hook` with this first argument ends a section of one lock.
    #[inline(always)]
    pub fn is_ended_by(&self, hook: &Hook, argument: u64) -> bool {
        let (lock, kind) = (&self.first().lock, Kind::of(hook));
        let is_only = self.count == 1 && self.depth == 1 && lock.address == argument;
        is_only && kind.verb == Verb::Release && kind.family == lock.kind.family && kind.argument == 0
    }

    #[inline(always)]
    fn add(&mut self, lock: Lock, position: usize) -> Result<u64, Abort> {
        let stamped = lock.kind.stamped && start::policy().is_stamped(lock.address) && !dormancy::is_dormant();
        self.locks.get_mut(self.count).ok_or(Abort::LockUse)?.write(Elided { lock, depth: 1, position, stamped });
        self.count += 1;
        Ok(lock.success(1))
    }

    /// Whether any of the locks lies in `bytes`.
    #[inline(always)]
    pub fn touches(&self, bytes: &Range<usize>) -> bool {
        self.all().iter().any(|elided| overlap(&elided.lock.bytes(), bytes))
    }

    #[inline(always)]
    fn find(&mut self, address: u64) -> Option<&mut Elided> {
        // SAFETY: as in `all`.
        let all: &mut [Elided] = unsafe { core::slice::from_raw_parts_mut(self.locks.as_mut_ptr().cast(), self.count) };
        all.iter_mut().find(|elided| elided.lock.address == address)
    }

    /// Pretends to take a further lock, and returns what the call should.
    pub fn acquire(&mut self, lock: Lock, position: usize) -> Result<u64, Abort> {
        self.depth += 1;
        let Some(known) = self.find(lock.address) else { return self.add(lock, position) };
        let nests = lock.is_recursive() || (lock.kind.shared && known.lock.kind.shared);
        if known.lock.kind.family != lock.kind.family || (known.depth > 0 && !nests) || !known.lock.can_try() {
            return Err(Abort::LockUse);
        }
        if known.lock.kind.shared {
            known.lock = lock;
        }
        known.depth += 1;
        Ok(lock.success(known.depth))
    }

    /// Pretends to release `lock` after the stores in `writes`, and says whether that ends the section.
    #[inline(always)]
    pub fn release(&mut self, lock: Lock, writes: &WriteLog) -> Result<bool, Abort> {
        let held = self.find(lock.address).filter(|held| held.depth > 0 && held.lock.kind.family == lock.kind.family);
        held.ok_or(Abort::LockUse)?.depth -= 1;
        self.depth -= 1;
        if self.count > 1 {
            self.note_unlock(lock.address, writes.mark());
        }
        Ok(self.depth == 0)
    }

    #[inline(never)]
    fn note_unlock(&mut self, address: u64, mark: usize) {
        if let Some(position) = self.all().iter().position(|elided| elided.lock.address == address) {
            self.unlock_count += 1;
            self.unlocks[position] = Unlock { number: self.unlock_count, mark };
        }
    }

    /// For a finished section of several locks: each with the write log's mark at its last unlock, in
    /// the order of those unlocks.
    pub fn last_unlocks(&self) -> impl Iterator<Item = (usize, &Lock)> {
        let first_after = move |number: u64| {
            let later = self.unlocks.iter().zip(self.all()).filter(|(unlock, _)| unlock.number > number);
            later.min_by_key(|(unlock, _)| unlock.number)
        };
        core::iter::successors(first_after(0), move |(unlock, _)| first_after(unlock.number))
            .map(|(unlock, elided)| (unlock.mark, &elided.lock))
    }
}
