//! A finished attempt as the commit protocol sees it.

use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::lock_set::{Elided, LockSet};
use crate::locks::Lock;
use crate::thread::Thread;
use crate::{aliases, start, sys};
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

/// A `PLAIN` one has a single lock that can be tried, no page copies, and the default order. Knowing so leaves much of
/// the code out.
pub struct Committer<'a, const PLAIN: bool = false> {
    thread: &'a mut Thread,
    engine: &'a Engine,
    /// How many of the locks are really held, and whether the first was before the turn.
    taken: u8,
    taken_early: bool,
    /// Whether the section does nothing, and so can only be there to wait out other sections.
    waits_out: bool,
    read_only: bool,
}

impl<'a> Committer<'a> {
    #[inline(always)]
    pub fn new(thread: &'a mut Thread, engine: &'a Engine) -> Self {
        Self::of(thread, engine)
    }
}

impl<'a, const PLAIN: bool> Committer<'a, PLAIN> {
    #[inline(always)]
    pub fn of(thread: &'a mut Thread, engine: &'a Engine) -> Self {
        Self { thread, engine, taken: 0, taken_early: false, waits_out: false, read_only: false }
    }

    #[inline(always)]
    fn locks(&self) -> &[Elided] {
        let locks = &self.thread.section.locks;
        if PLAIN { core::slice::from_ref(locks.first()) } else { locks.all() }
    }

    #[inline(always)]
    fn first(&self) -> &Lock {
        &self.thread.section.locks.first().lock
    }

    #[inline(always)]
    fn order(&self) -> Order {
        if PLAIN { Order::Sla } else { start::options().order }
    }

    /// How many of the locks were taken before the turn.
    #[inline(always)]
    fn taken_early(&self) -> usize {
        usize::from(!PLAIN && self.taken_early)
    }

    /// Refuses an attempt that used one of its own locks as data, which would have shown it free.
    /// Reads of the first lock are caught by the replay.
    #[inline(always)]
    fn check_lock_use(&self) -> Result<(), Abort> {
        if !self.thread.transaction.writes.is_unused() {
            self.check_stores()?;
        }
        if !self.has_one_lock() && self.has_read_a_lock() { Err(Abort::LockUse) } else { Ok(()) }
    }

    /// Refuses buffered stores that cannot be published as they stand.
    #[inline(always)]
    fn check_stores(&self) -> Result<(), Abort> {
        let transaction = &self.thread.transaction;
        if aliases::are_written_by(&transaction.writes) {
            Err(Abort::AliasedMemory)
        } else if self.locks().iter().any(|elided| transaction.has_stored_to(&elided.lock.bytes())) {
            Err(Abort::LockUse)
        } else if transaction.has_straddling_store() {
            Err(Abort::StackSwitch)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn has_read_a_lock(&self) -> bool {
        reads_a_lock(&self.thread.transaction, &self.thread.section.locks)
    }

    /// Fails unless everything read so far held at one moment.
    #[inline(never)]
    pub fn check_consistent(mut self) -> Result<(), Abort> {
        self.check_lock_use()?;
        if self.thread.section.unlogged_since.is_some() {
            return self.validate_unlogged();
        }
        let (activity, position) = (self.activity(), self.thread.transaction.reads.position());
        match self.thread.section.consistent_at {
            // With nobody else at its locks the attempt has run as their holder would have. Each load has been
            // looked at once, which a stack that keeps growing would otherwise do over and over.
            Some(last) if Some(last.activity) == activity => self.replay_part(last.position..position)?,
            _ => self.engine.order.check_consistent(&mut self)?,
        }
        self.thread.section.consistent_at = activity.map(|activity| Moment { activity, position });
        Ok(())
    }

    /// What changes whenever anybody commits or holds one of the locks, unless somebody is at it now.
    fn activity(&self) -> Option<[u64; 2]> {
        let are_free = self.locks().iter().all(|elided| elided.lock.looks_free()) && !AppMemory.faulted();
        Some([self.engine.order.quiet_turns()?, self.stamp().filter(|_| are_free)?])
    }

    /// For a reader with no log: fails if a writer has had the lock since it began, or has it now.
    #[inline(always)]
    fn validate_unlogged(&mut self) -> Result<(), Abort> {
        let lock = *self.first();
        if self.thread.transaction.reads.position() != 0 && self.has_read_a_lock() {
            return Err(Abort::LockUse);
        }
        let is_free = lock.looks_free() && lock.is_plain() && !AppMemory.faulted();
        if is_free && self.stamp() == self.thread.section.unlogged_since {
            self.check_rest()
        } else {
            Err(Abort::Conflict)
        }
    }

    /// Whether readers with no log may be depending on the stamp to hear of this section.
    #[inline(always)]
    fn excludes_readers(&self) -> bool {
        self.order() == Order::Sla && self.locks().iter().any(|elided| elided.lock.is_for_writing())
    }

    #[inline(always)]
    pub fn commit(mut self) -> Result<(), Abort> {
        self.check_lock_use()?;
        let (transaction, first) = (&self.thread.transaction, *self.first());
        let has_no_stores = transaction.writes.is_unused() && (PLAIN || transaction.pages.is_empty());
        let has_no_stores = has_no_stores || transaction.is_read_only();
        if has_no_stores && self.thread.section.unlogged_since.is_some() {
            return self.validate_unlogged();
        }
        // Reading its own frames, or a pointer to the object that holds the lock, does not count.
        let stack = transaction.private.stack().end;
        let incidental = move |address: usize, value: u64| {
            address.abs_diff(stack) < PAGE || first.address.wrapping_sub(value) < PAGE as u64
        };
        self.waits_out = has_no_stores && transaction.reads.has_only(incidental);
        self.read_only = has_no_stores && !self.waits_out && !self.excludes_readers();
        if self.read_only {
            AppMemory.prefetch_to_read(first.address as usize);
        } else {
            AppMemory.prefetch(first.address as usize);
            AppMemory.prefetch(self.engine.order.line_of_turns());
        }
        // Nobody may wait for a lock while holding a ticket.
        if !PLAIN && !first.can_try() {
            if !first.was_taken(first.take()) {
                return Err(Abort::LockUse);
            }
            (self.taken, self.taken_early) = (1, true);
        }
        let (engine, order, crowded_for) = (self.engine, self.order(), &self.thread.section.crowded_for);
        let crowded = crowded_for.replace(crowded_for.get().saturating_sub(1)) > 0;
        let outcome = engine.order.commit(&mut self, order, if crowded { 1 } else { engine.queue });
        if self.taken_early() != 0 {
            first.release();
        }
        outcome
    }

    #[inline(always)]
    fn replay_part(&mut self, positions: Range<usize>) -> Result<(), Abort> {
        if self.thread.section.unlogged_since.is_some() {
            return self.validate_unlogged();
        }
        match self.thread.transaction.replay(positions, &self.first().bytes(), &AppMemory) {
            Ok(()) if !AppMemory.faulted() => Ok(()),
            Err(Mismatch::ReadLock) => Err(Abort::LockUse),
            Err(Mismatch::Changed(position)) if !AppMemory.faulted() => {
                self.thread.section.changed = Some(position);
                Err(Abort::Conflict)
            }
            _ => Err(Abort::Conflict),
        }
    }

    /// Publishes, and lets each lock go where the section did. Once a thread has seen a later store or
    /// unlock, it may free that lock.
    #[inline(never)]
    fn publish_and_release(&mut self) -> Result<(), Abort> {
        let Thread { section, transaction, .. } = self.thread;
        let mut unlocks = section.locks.last_unlocks().peekable();
        transaction.publish_in_steps(&AppMemory, |reached| {
            while let Some((_, lock)) = unlocks.next_if(|&(mark, _)| mark <= reached) {
                lock.release();
            }
        })?;
        unlocks.for_each(|(_, lock)| lock.release());
        (self.taken, self.taken_early) = (0, false);
        Ok(())
    }

    /// Checks what is not in the read log: page copies, and the code itself.
    #[inline(always)]
    fn check_rest(&mut self) -> Result<(), Abort> {
        let Thread { section, transaction, .. } = self.thread;
        if !PLAIN {
            transaction.check_pages(|bytes| section.locks.touches(bytes), &AppMemory)?;
        }
        if self.engine.cache.generation() == self.thread.generation() { Ok(()) } else { Err(Abort::Conflict) }
    }
}

#[inline(never)]
fn reads_a_lock(transaction: &Transaction, locks: &LockSet) -> bool {
    transaction.reads.iter().any(|read| locks.touches(&read.bytes))
}

impl<const PLAIN: bool> Attempt for Committer<'_, PLAIN> {
    #[inline(always)]
    fn is_read_only(&self) -> bool {
        self.read_only
    }

    #[inline(always)]
    fn is_long(&self) -> bool {
        // A reader with no log does not look at tickets, so a writer must validate under the lock itself.
        self.thread.transaction.reads.position() > LONG_LOG && !self.excludes_readers()
    }

    #[inline(always)]
    fn has_one_lock(&self) -> bool {
        self.locks().len() == 1
    }

    #[inline(always)]
    fn stamp(&self) -> Option<u64> {
        let policy = start::policy();
        let mut sum = 0;
        for elided in self.locks() {
            if !PLAIN && !elided.stamped {
                return None;
            }
            sum += policy.stamp(elided.lock.address);
        }
        (self.taken_early() == 0 && policy.epoch()? == self.thread.section.epoch?).then_some(sum)
    }

    #[inline(always)]
    fn await_free_locks(&self) -> bool {
        self.locks()[self.taken_early()..].iter().all(|elided| elided.lock.await_free() && elided.lock.is_plain())
    }

    #[inline(always)]
    fn replay(&mut self) -> Result<(), Abort> {
        self.replay_part(0..self.thread.transaction.reads.position())?;
        self.check_rest()
    }

    /// A later lock is touched only once the reads that led to it are known to hold, under the
    /// earlier locks. Otherwise it might have been freed.
    #[inline(always)]
    fn take_locks(&mut self, replay: bool) -> Result<(), Abort> {
        for number in 0..self.locks().len() {
            let elided = &self.locks()[number];
            let start = if number == 0 { 0 } else { elided.position };
            if number >= self.taken.into() {
                if !elided.lock.try_take() {
                    return Err(Abort::LockBusy);
                }
                self.taken += 1;
            }
            if replay {
                let end =
                    self.locks().get(number + 1).map_or(self.thread.transaction.reads.position(), |next| next.position);
                self.replay_part(start..end)?;
                self.check_rest()?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn release_locks(&mut self) {
        for elided in self.locks().iter().take(self.taken.into()).skip(self.taken_early()).rev() {
            elided.lock.release();
        }
        self.taken = self.taken_early() as u8;
    }

    #[inline(always)]
    fn publish(&mut self) -> Result<(), Abort> {
        if self.excludes_readers() {
            let for_writing = self.locks().iter().filter(|elided| elided.lock.is_for_writing());
            for_writing.for_each(|elided| start::policy().advance_stamp(elided.lock.address));
        }
        if self.has_one_lock() { self.thread.transaction.publish(&AppMemory) } else { self.publish_and_release() }
    }

    fn each_read(&self, visit: impl FnMut(Range<usize>)) {
        let logged = self.thread.transaction.reads.iter().map(|read| read.bytes);
        logged.chain(self.thread.transaction.pages.iter().map(|(page, _)| page)).for_each(visit);
    }

    fn each_write(&self, visit: impl FnMut(Range<usize>)) {
        let logged = self.thread.transaction.writes.iter().map(|(address, data)| span(address, data.len()));
        let pages = self.thread.transaction.pages.iter().filter(|&(_, written)| written).map(|(page, _)| page);
        logged.chain(pages).chain(self.waits_out.then_some(0..usize::MAX / 2)).for_each(visit);
    }

    #[inline(always)]
    fn pause(&self, round: u32) {
        if round == sys::SPINS {
            self.thread.section.crowded_for.set(CROWDED_COMMITS);
        }
        sys::pause(round);
    }
}
