//! A lock call in a nest. The thread waits in short slices, since it may have to give way, to publish, or to
//! let a signal in.

use super::super::ledger::Claim;
use super::super::{nestings, priorities};
use super::nest::Deed;
use super::victims::Verdict;
use super::{Section, Step, can_be_undone, sleeps};
use crate::guarded::AppMemory;
use crate::layouts::{MUTEX_COUNT, MUTEX_OWNER, MUTEX_USERS};
use crate::locks::Lock;
use crate::{hooks, sys, wrappers};
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::Register;
use linux_raw_sys::general as linux;
use sle_abi::catalogue::{Family, Patience, Role};
use sle_abi::deadlocks::{How, MOST_HOLDS};
use sle_dbt::AppAddr;
use sle_stm::memory::Memory;

/// The first slice of a wait and the longest, in nanoseconds.
const SLICES: (u64, u64) = (50_000, 2_000_000);

impl Section<'_> {
    /// Makes the lock call at the section's checkpoint. Anything unusual is left to the real function.
    pub(super) fn take(&mut self) -> Step {
        let checkpoint = self.thread.section.checkpoint;
        let lock = checkpoint.lock();
        checkpoint.return_into(&mut self.thread.context, lock.success(1));
        if !self.can_take(&lock) {
            return Step::CallNatively;
        }
        let (frame, transaction) = (self.thread.context.get(Register::RBP), &mut self.thread.transaction);
        let site =
            wrappers::site_in(checkpoint.return_address, frame, |at| transaction.load(at, 8, &AppMemory).unwrap_or(0));
        let (mut claim, go_on) = (Claim::of(&lock, site), Step::Run(AppAddr(checkpoint.return_address)));
        let put_off = self.find_hold(lock.address, true);
        match put_off.map(|hold| How(self.ledger.entries()[hold].how.load(Relaxed))) {
            Some(how) if how.has(How::SHARED) != lock.kind.shared => return Step::CallNatively,
            Some(_) => {}
            None if self.try_take(&lock) => {}
            None if lock.kind.patience == Patience::Endless => {
                if let Err(step) = self.wait_for(&lock, claim) {
                    return step;
                }
            }
            // Whoever has the lock may be waiting for one that this thread believes it has let go.
            None if lock.kind.patience == Patience::Try && self.can_fail(&lock) => {
                let is_posix = lock.success(1) == 0;
                self.thread.context.set(Register::RAX, if is_posix { linux_raw_sys::errno::EBUSY.into() } else { 0 });
                return go_on;
            }
            None => return Step::CallNatively,
        }
        if lock.kind.patience == Patience::Endless {
            nestings::note(self.ledger, &mut claim);
        }
        if let Some(hold) = put_off {
            self.add_savepoint(Deed::Retake, hold);
            return self.veil(&lock, true).map_or(Step::Unbuffer, |()| go_on);
        }
        self.ledger.push(claim);
        self.add_savepoint(Deed::Take, self.ledger.depth() - 1);
        go_on
    }

    fn can_take(&mut self, lock: &Lock) -> bool {
        let (nest, stack) = (&self.thread.recovery.nest, self.thread.section.checkpoint.stack_pointer as usize);
        let transaction = &mut self.thread.transaction;
        lock.has_known_layout()
            && can_be_undone(lock)
            && lock.has_valid_deadline(|word| transaction.load(word, 8, &AppMemory))
            && !AppMemory.faulted()
            && nest.has_room()
            && self.ledger.depth() < MOST_HOLDS
            && (nest.is_empty() || (stack >= transaction.private.stack().start && !self.has_stored_to(&lock.bytes())))
    }

    /// Whether a try that has failed can be answered without publishing. With nothing in the nest there
    /// is nothing to go on with.
    fn can_fail(&self, lock: &Lock) -> bool {
        let nest = &self.thread.recovery.nest;
        !nest.is_empty() && !nest.has_unlocks() && self.ledger.claims().all(|held| held.lock != lock.address)
    }

    fn try_take(&self, lock: &Lock) -> bool {
        if lock.try_function() != 0 {
            return lock.try_as_asked().is_some_and(|result| lock.means_taken(result, Patience::Try));
        }
        // A static program may have no `pthread_mutex_trylock`, so this does what that would.
        let set = |offset: usize, value: u32| AppMemory.store(lock.address as usize + offset, &value.to_le_bytes());
        if lock.is_recursive() && lock.is_held_by(self.ledger.thread()) {
            return lock.field(MUTEX_COUNT).checked_add(1).map(|count| set(MUTEX_COUNT, count)).is_some();
        }
        if !lock.try_take() {
            return false;
        }
        set(MUTEX_COUNT, lock.is_recursive().into());
        set(MUTEX_OWNER, self.ledger.thread());
        set(MUTEX_USERS, lock.field(MUTEX_USERS) + 1);
        true
    }

    /// Takes a lock that is busy, or says what to do instead.
    #[inline(never)]
    fn wait_for(&mut self, lock: &Lock, claim: Claim) -> Result<(), Step> {
        if self.ledger.claims().any(|held| held.lock == claim.lock) {
            return Err(Step::CallNatively);
        }
        priorities::compare(self.ledger, lock, claim);
        let (since, timed, mut slice) = (sys::now(), timed_function(lock), SLICES.0);
        let _ = self.ledger.born.compare_exchange(0, since, Relaxed, Relaxed);
        self.ledger.begin_wait(claim);
        let mut standoffs = 0;
        let outcome = loop {
            match self.judge(&mut standoffs) {
                Verdict::Wait if !self.thread.signals.is_waiting() && self.may_wait(since) => {}
                Verdict::Wait | Verdict::Publish => break Err(Step::CallNatively),
                Verdict::GiveWay(waiter) => break Err(self.give_way(waiter)),
            }
            if self.take_within(lock, timed, slice) {
                break Ok(());
            }
            slice = (2 * slice).min(SLICES.1);
        };
        self.ledger.end_wait();
        outcome
    }

    fn take_within(&self, lock: &Lock, timed: Option<u64>, nanoseconds: u64) -> bool {
        let Some(function) = timed else {
            return self.try_take(lock) || {
                sleeps::nap(nanoseconds);
                self.try_take(lock)
            };
        };
        let deadline = sleeps::deadline_in(nanoseconds);
        // SAFETY: the application asked for this lock, and the deadline is whole.
        unsafe {
            hooks::call(function, [lock.address, linux::CLOCK_MONOTONIC.into(), sys::input(&deadline) as u64]) as u32
                == 0
        }
    }
}

/// The library's function that takes `lock` with a deadline on a given clock, if it has one.
fn timed_function(lock: &Lock) -> Option<u64> {
    let (family, shared) = (lock.kind.family, lock.kind.shared);
    let role = Role::Acquire { family, shared, patience: Patience::ClockDeadline };
    let is_it = |hook: &&sle_abi::setup::Hook| hook.role() == role && hook.relatives == lock.hook().relatives;
    hooks::all()
        .iter()
        .find(is_it)
        .map(|hook| hook.original)
        .filter(|_| matches!(family, Family::Mutex | Family::RwLock))
}
