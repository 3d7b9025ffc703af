//! A finished attempt as the commit protocol sees it.

use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::lock_set::LockSet;
use crate::thread::Thread;
use crate::{aliases, start, sys};
use core::cell::Cell;
use core::ops::Range;
use sle_stm::abort::Abort;
use sle_stm::memory::{Memory, PAGE, span};
use sle_stm::order::{Attempt, Order};
use sle_stm::reads::Mismatch;
use sle_stm::transaction::Transaction;

/// A read log this long takes longer to replay than to compare with other commits' summaries.
const LONG_LOG: usize = 8 * 1024;
/// A thread that had to yield to another committer does not queue for this many commits.
const CROWDED_COMMITS: u32 = 1024;

/// A moment in an attempt at which nobody was committing or held one of its locks.
#[derive(Clone, Copy)]
pub struct Moment {
    /// The turns taken by then, and the locks' stamp.
    activity: [u64; 2],
    /// The end of the read log.
    position: usize,
}

pub struct Committer<'a> {
    transaction: &'a mut Transaction,
    locks: &'a LockSet,
    engine: &'a Engine,
    /// The policy's epoch and the cache's generation when the attempt began.
    epoch: Option<u64>,
    generation: u32,
    /// How many of the locks are really held, and how many of those were before the turn.
    taken: usize,
    taken_early: usize,
    /// Whether the section does nothing, and so can only be there to wait out other sections.
    waits_out: bool,
    read_only: bool,
    /// The position of the first read found to have changed.
    changed: &'a mut Option<usize>,
    crowded_for: &'a Cell<u32>,
    unlogged_since: Option<u64>,
    consistent_at: &'a mut Option<Moment>,
}

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn new(thread: &'a mut Thread, engine: &'a Engine) -> Self {
        let generation = thread.generation();
        let Thread { transaction, section, .. } = thread;
        let (locks, epoch, changed) = (&section.locks, section.epoch, &mut section.changed);
        Self {
            transaction,
            locks,
            engine,
            epoch,
            generation,
            taken: 0,
            taken_early: 0,
            waits_out: false,
            read_only: false,
            changed,
            crowded_for: &section.crowded_for,
            unlogged_since: section.unlogged_since,
            consistent_at: &mut section.consistent_at,
        }
    }

    /// Refuses an attempt that used one of its own locks as data, which would have shown it free.
    /// Reads of the first lock are caught by the replay.
    #[inline(always)]
    fn check_lock_use(&self) -> Result<(), Abort> {
        if !self.transaction.writes.is_unused() {
            check_stores(self.transaction, self.locks)?;
        }
        if !self.has_one_lock() && reads_a_lock(self.transaction, self.locks) { Err(Abort::LockUse) } else { Ok(()) }
    }

    /// Fails unless everything read so far held at one moment.
    #[inline(never)]
    pub fn check_consistent(mut self) -> Result<(), Abort> {
        self.check_lock_use()?;
        if self.unlogged_since.is_some() {
            return self.validate_unlogged();
        }
        let (activity, position) = (self.activity(), self.transaction.reads.position());
        match *self.consistent_at {
            // With nobody else at its locks the attempt has run as their holder would have. Each load has been
            // looked at once, which a stack that keeps growing would otherwise do over and over.
            Some(last) if Some(last.activity) == activity => self.replay_part(last.position..position)?,
            _ => self.engine.order.check_consistent(&mut self)?,
        }
        *self.consistent_at = activity.map(|activity| Moment { activity, position });
        Ok(())
    }

    /// What changes whenever anybody commits or holds one of the locks, unless somebody is at it now.
    fn activity(&self) -> Option<[u64; 2]> {
        let are_free = self.locks.every(|elided| elided.lock.looks_free()) && !AppMemory.faulted();
        Some([self.engine.order.quiet_turns()?, self.stamp().filter(|_| are_free)?])
    }

    /// For a reader with no log: fails if a writer has had the lock since it began, or has it now.
    #[inline(always)]
    fn validate_unlogged(&mut self) -> Result<(), Abort> {
        let lock = &self.locks.all()[0].lock;
        if self.transaction.reads.position() != 0 && reads_a_lock(self.transaction, self.locks) {
            return Err(Abort::LockUse);
        }
        let is_free = lock.looks_free() && lock.is_plain() && !AppMemory.faulted();
        if is_free && self.stamp() == self.unlogged_since { self.check_rest() } else { Err(Abort::Conflict) }
    }

    /// Whether readers with no log may be depending on the stamp to hear of this section.
    #[inline(always)]
    fn excludes_readers(&self) -> bool {
        start::options().order == Order::Sla && !self.locks.every(|elided| !elided.lock.is_for_writing())
    }

    #[inline(always)]
    pub fn commit(mut self) -> Result<(), Abort> {
        self.check_lock_use()?;
        let first = &self.locks.all()[0].lock;
        // Reading its own frames, or a pointer to the object that holds the lock, does not count.
        let stack = self.transaction.private.stack().end;
        let incidental = |address: usize, value: u64| {
            address.abs_diff(stack) < PAGE || first.address.wrapping_sub(value) < PAGE as u64
        };
        let writes = !self.transaction.is_read_only() || self.excludes_readers();
        if self.unlogged_since.is_some() && !writes {
            return self.validate_unlogged();
        }
        self.waits_out = self.transaction.is_read_only() && self.transaction.reads.has_only(incidental);
        self.read_only = !writes && !self.waits_out;
        if self.read_only {
            AppMemory.prefetch_to_read(first.address as usize);
        } else {
            AppMemory.prefetch(first.address as usize);
            AppMemory.prefetch(self.engine.order.line_of_turns());
        }
        // Nobody may wait for a lock while holding a ticket.
        if !first.can_try() {
            if !first.was_taken(first.take()) {
                return Err(Abort::LockUse);
            }
            (self.taken, self.taken_early) = (1, 1);
        }
        let engine = self.engine;
        let crowded = self.crowded_for.replace(self.crowded_for.get().saturating_sub(1)) > 0;
        let outcome = engine.order.commit(&mut self, start::options().order, if crowded { 1 } else { engine.queue });
        if self.taken_early != 0 {
            first.release();
        }
        outcome
    }

    #[inline(always)]
    fn replay_part(&mut self, positions: Range<usize>) -> Result<(), Abort> {
        if self.unlogged_since.is_some() {
            return self.validate_unlogged();
        }
        match self.transaction.replay(positions, &self.locks.all()[0].lock.bytes(), &AppMemory) {
            Ok(()) if !AppMemory.faulted() => Ok(()),
            Err(Mismatch::ReadLock) => Err(Abort::LockUse),
            Err(Mismatch::Changed(position)) if !AppMemory.faulted() => {
                *self.changed = Some(position);
                Err(Abort::Conflict)
            }
            _ => Err(Abort::Conflict),
        }
    }

    /// Publishes, and lets each lock go where the section did. Once a thread has seen a later store or
    /// unlock, it may free that lock.
    #[inline(never)]
    fn publish_and_release(&mut self) -> Result<(), Abort> {
        let mut unlocks = self.locks.last_unlocks().peekable();
        self.transaction.publish_in_steps(&AppMemory, |reached| {
            while let Some((_, lock)) = unlocks.next_if(|&(mark, _)| mark <= reached) {
                lock.release();
            }
        })?;
        unlocks.for_each(|(_, lock)| lock.release());
        (self.taken, self.taken_early) = (0, 0);
        Ok(())
    }

    /// Checks what is not in the read log: page copies, and the code itself.
    #[inline(always)]
    fn check_rest(&mut self) -> Result<(), Abort> {
        self.transaction.check_pages(|bytes| self.locks.touches(bytes), &AppMemory)?;
        if self.engine.cache.generation() == self.generation { Ok(()) } else { Err(Abort::Conflict) }
    }
}

/// Refuses buffered stores that cannot be published as they stand.
#[inline(always)]
fn check_stores(transaction: &Transaction, locks: &LockSet) -> Result<(), Abort> {
    if aliases::are_written_by(&transaction.writes) {
        Err(Abort::AliasedMemory)
    } else if !locks.every(|elided| !transaction.has_stored_to(&elided.lock.bytes())) {
        Err(Abort::LockUse)
    } else if transaction.has_straddling_store() {
        Err(Abort::StackSwitch)
    } else {
        Ok(())
    }
}

#[inline(never)]
fn reads_a_lock(transaction: &Transaction, locks: &LockSet) -> bool {
    transaction.reads.iter().any(|read| locks.touches(&read.bytes))
}

impl Attempt for Committer<'_> {
    #[inline(always)]
    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn is_long(&self) -> bool {
        // A reader with no log does not look at tickets, so a writer must validate under the lock itself.
        self.transaction.reads.position() > LONG_LOG && !self.excludes_readers()
    }

    fn has_one_lock(&self) -> bool {
        self.locks.all().len() == 1
    }

    #[inline(always)]
    fn stamp(&self) -> Option<u64> {
        let policy = start::policy();
        let mut sum = 0;
        let stamped = self.locks.every(|elided| {
            sum += policy.stamp(elided.lock.address);
            elided.stamped
        });
        (stamped && self.taken_early == 0 && policy.epoch()? == self.epoch?).then_some(sum)
    }

    #[inline(always)]
    fn await_free_locks(&self) -> bool {
        let mut held = self.taken_early > 0;
        self.locks.every(
            #[inline(always)]
            |elided| core::mem::take(&mut held) || (elided.lock.await_free() && elided.lock.is_plain()),
        )
    }

    #[inline(always)]
    fn replay(&mut self) -> Result<(), Abort> {
        self.replay_part(0..self.transaction.reads.position())?;
        self.check_rest()
    }

    /// A later lock is touched only once the reads that led to it are known to hold, under the
    /// earlier locks. Otherwise it might have been freed.
    #[inline(always)]
    fn take_locks(&mut self, replay: bool) -> Result<(), Abort> {
        let locks = self.locks.all();
        for (number, elided) in locks.iter().enumerate() {
            if number >= self.taken {
                elided.lock.try_take().then_some(()).ok_or(Abort::LockBusy)?;
                self.taken += 1;
            }
            if replay {
                let end = locks.get(number + 1).map_or(self.transaction.reads.position(), |next| next.position);
                self.replay_part(elided.position..end)?;
                self.check_rest()?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn release_locks(&mut self) {
        self.locks.all()[self.taken_early..self.taken].iter().rev().for_each(|elided| elided.lock.release());
        self.taken = self.taken_early;
    }

    #[inline(always)]
    fn publish(&mut self) -> Result<(), Abort> {
        if self.excludes_readers() {
            let for_writing = self.locks.all().iter().filter(|elided| elided.lock.is_for_writing());
            for_writing.for_each(|elided| start::policy().advance_stamp(elided.lock.address));
        }
        if self.has_one_lock() { self.transaction.publish(&AppMemory) } else { self.publish_and_release() }
    }

    fn each_read(&self, visit: impl FnMut(Range<usize>)) {
        let logged = self.transaction.reads.iter().map(|read| read.bytes);
        logged.chain(self.transaction.pages.iter().map(|(page, _)| page)).for_each(visit);
    }

    fn each_write(&self, visit: impl FnMut(Range<usize>)) {
        let logged = self.transaction.writes.iter().map(|(address, data)| span(address, data.len()));
        let pages = self.transaction.pages.iter().filter(|&(_, written)| written).map(|(page, _)| page);
        logged.chain(pages).chain(self.waits_out.then_some(0..usize::MAX / 2)).for_each(visit);
    }

    #[inline(always)]
    fn pause(&self, round: u32) {
        if round == sys::SPINS {
            self.crowded_for.set(CROWDED_COMMITS);
        }
        sys::pause(round);
    }
}
