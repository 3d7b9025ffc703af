//! The lock calls of a section that has not published, and the two ways to settle them.
//!
//! Every acquisition is a savepoint. Only memory below the stack pointers of all savepoints, and a block
//! allocated since the latest, is written in place, so going back to any of them needs no copy. The locks
//! that a nest really took are the last entries of the thread's ledger, in the same order.

use super::{BUDGET, Section, keeping_vectors};
use crate::checkpoint::Checkpoint;
use crate::guarded::AppMemory;
use crate::locks::Lock;
use crate::thread::Thread;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use sle_abi::catalogue::Family;
use sle_abi::deadlocks::How;
use sle_dbt::AppAddr;
use sle_stm::abort::Abort;
use sle_stm::memory::Memory;

/// A nest with more lock and unlock calls than this publishes.
const MOST_EVENTS: usize = 256;
/// The words of a mutex that say who has it: its state and count, then its owner and users.
const VEIL_WORDS: usize = 2;
const ONE_USER: u64 = 1 << 32;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Deed {
    Take,
    /// Takes a lock whose unlock had been put off, and so was never let go.
    Retake,
    Release,
}

/// One lock or unlock call.
pub struct Event {
    pub deed: Deed,
    /// Its lock's position in the ledger.
    pub hold: usize,
    /// Where in the log the *veil* is: stores of ours that show the section its mutex as it believes it
    /// to be, and that are never published. The program's earlier stores lie before it.
    pub veil: Range<usize>,
    /// The rest is for acquisitions only.
    checkpoint: Checkpoint,
    blocks: usize,
    twins: u64,
    /// Where the private stack ended before.
    stack_end: usize,
}

/// All zeroes is an empty one.
pub struct Nest {
    count: usize,
    /// How many of its acquisitions the program has not unlocked.
    open: usize,
    events: [Event; MOST_EVENTS],
}

impl Event {
    #[inline(always)]
    fn lock(&self) -> Lock {
        Lock::named_by(self.checkpoint.hook, self.checkpoint.arguments)
    }
}

impl Nest {
    #[inline(always)]
    pub fn events(&self) -> &[Event] {
        &self.events[..self.count.min(MOST_EVENTS)]
    }

    pub fn events_mut(&mut self) -> &mut [Event] {
        &mut self.events[..self.count.min(MOST_EVENTS)]
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline(always)]
    pub fn holds_nothing(&self) -> bool {
        self.open == 0
    }

    pub fn has_unlocks(&self) -> bool {
        self.count != self.open
    }

    /// Whether there is room for one more acquisition, and for all the unlocks that are then due.
    pub fn has_room(&self) -> bool {
        self.count + self.open + 2 <= MOST_EVENTS
    }

    /// The address above the frames that were once private.
    pub fn stack_end(&self) -> usize {
        self.events[0].stack_end
    }

    /// The return address of its first lock call.
    pub fn site(&self) -> u64 {
        self.events[0].checkpoint.return_address
    }

    /// The earliest acquisition of `lock`.
    pub fn earliest(&self, lock: u64) -> Option<usize> {
        self.events().iter().position(|event| event.deed == Deed::Take && event.lock().address == lock)
    }

    /// The lock at this position in the ledger, as it was asked for.
    #[inline(always)]
    fn lock_at(&self, hold: usize) -> Option<Lock> {
        self.events().iter().find(|event| event.hold == hold).map(Event::lock)
    }
}

impl Section<'_> {
    /// Starts with the acquisition at the checkpoint, which is the last in the ledger.
    #[inline(always)]
    pub(super) fn open_nest(&mut self) {
        self.thread.recovery.crowded_at = 0;
        self.thread.recovery.patience.renew();
        self.add_savepoint(Deed::Take, self.ledger.depth() - 1);
    }

    /// Notes the acquisition at the checkpoint.
    #[inline(always)]
    pub(super) fn add_savepoint(&mut self, deed: Deed, hold: usize) {
        let Thread { recovery, transaction, section, scratch, context, .. } = self.thread;
        let (nest, top) = (&mut recovery.nest, section.checkpoint.stack_pointer as usize + 8);
        if nest.count == 0 {
            transaction.begin(top);
            recovery.twins.clear();
            context.budget.store(BUDGET, Relaxed);
        }
        let (stack, mark) = (transaction.private.stack(), transaction.writes.mark());
        let event = &mut nest.events[nest.count];
        (event.deed, event.hold, event.veil, event.checkpoint) = (deed, hold, mark..mark, section.checkpoint);
        (event.blocks, event.twins, event.stack_end) = (recovery.blocks.count(), recovery.twins.mark(), stack.end);
        transaction.private.set_stack(stack.start..stack.end.min(top));
        transaction.private.forget_blocks();
        scratch.replaced_stack = top as u64;
        (nest.count, nest.open) = (nest.count + 1, nest.open + 1);
        self.flag(hold, How::REVOCABLE, How::PUT_OFF);
    }

    #[inline(always)]
    fn flag(&self, hold: usize, set: u64, cleared: u64) {
        if let Some(hold) = self.ledger.entries().get(hold) {
            hold.how.store(hold.how.load(Relaxed) & !cleared | set, Relaxed);
        }
    }

    /// The position of the latest acquisition of `lock` in the nest that is put off, or that is not.
    #[inline(always)]
    pub(super) fn find_hold(&self, lock: u64, put_off: bool) -> Option<usize> {
        let flags = How::REVOCABLE | if put_off { How::PUT_OFF } else { 0 };
        self.ledger.entries().iter().rposition(|hold| {
            hold.lock.load(Relaxed) == lock && hold.how.load(Relaxed) & (How::REVOCABLE | How::PUT_OFF) == flags
        })
    }

    /// Notes an unlock, unless the nest did not take that lock.
    #[inline(always)]
    pub(super) fn put_off_unlock(&mut self, lock: &Lock) -> Result<bool, Abort> {
        let Some(hold) = self.find_hold(lock.address, false) else { return Ok(false) };
        self.flag(hold, How::PUT_OFF, 0);
        let (nest, mark) = (&mut self.thread.recovery.nest, self.thread.transaction.writes.mark());
        let event = &mut nest.events[nest.count];
        (event.deed, event.hold, event.veil) = (Deed::Release, hold, mark..mark);
        (nest.count, nest.open) = (nest.count + 1, nest.open - 1);
        if !nest.holds_nothing() {
            let in_use = self.ledger.claims().any(|held| held.lock == lock.address && !held.how.has(How::PUT_OFF));
            self.veil(lock, in_use)?;
        }
        Ok(true)
    }

    /// Has the section see a mutex as held or as free after the latest event. `pthread_mutex_destroy` looks.
    pub(super) fn veil(&mut self, lock: &Lock, held: bool) -> Result<(), Abort> {
        let Thread { recovery, transaction, .. } = self.thread;
        if lock.kind.family == Family::Mutex {
            let real: [u64; VEIL_WORDS] = [0, 8].map(|offset| AppMemory.load(lock.address as usize + offset, 8));
            let shown = if held { real } else { [0, (real[1] & !(ONE_USER - 1)).saturating_sub(ONE_USER)] };
            for (offset, word) in [0, 8].into_iter().zip(shown) {
                transaction.writes.push(lock.address as usize + offset, &word.to_le_bytes())?;
            }
            recovery.nest.events[recovery.nest.count - 1].veil.end = transaction.writes.mark();
        }
        Ok(())
    }

    /// Undoes the event at `position` and all later ones, and puts its lock call in the section's checkpoint.
    pub(super) fn roll_back(&mut self, position: usize) {
        self.undo_after(position);
        self.undo_latest();
    }

    /// Goes back to just after the first acquisition, and returns where that is.
    pub(super) fn return_to_first(&mut self) -> AppAddr {
        self.undo_after(0);
        let (checkpoint, hold) = (self.thread.section.checkpoint, self.thread.recovery.nest.events[0].hold);
        (self.thread.recovery.nest.count, self.thread.recovery.nest.open) = (0, 0);
        self.add_savepoint(Deed::Take, hold);
        let result = checkpoint.lock().success(1);
        checkpoint.return_into(&mut self.thread.context, result);
        AppAddr(checkpoint.return_address)
    }

    /// Undoes all that has happened since the acquisition at `position`, but keeps its lock.
    fn undo_after(&mut self, position: usize) {
        while self.thread.recovery.nest.count > position + 1 {
            self.undo_latest();
        }
        let Thread { recovery, transaction, section, .. } = self.thread;
        let event = &recovery.nest.events[position];
        transaction.writes.cut(event.veil.start);
        transaction.private.set_stack(transaction.private.stack().start..event.stack_end);
        transaction.private.forget_blocks();
        recovery.twins.cut(event.twins);
        // The locks that these blocks may hold have been let go.
        recovery.blocks.undo_from(event.blocks);
        section.checkpoint = event.checkpoint;
        section.checkpoint.restore_floating_point();
    }

    fn undo_latest(&mut self) {
        let nest = &mut self.thread.recovery.nest;
        nest.count -= 1;
        let event = &nest.events[nest.count];
        nest.open = if event.deed == Deed::Release { nest.open + 1 } else { nest.open - 1 };
        match (event.deed, event.hold) {
            (Deed::Release, hold) => self.flag(hold, 0, How::PUT_OFF),
            (Deed::Retake, hold) => self.flag(hold, How::PUT_OFF, 0),
            (Deed::Take, hold) => {
                self.ledger.truncate(hold);
                event.lock().unlock();
            }
        }
    }

    /// Makes the section's stores and unlocks in program order, and then its frees. If one of the stores
    /// would fault, or should not have been buffered, does nothing and says so.
    #[inline(always)]
    pub(super) fn publish(&mut self) -> bool {
        if self.thread.recovery.nest.is_empty() {
            return true;
        }
        if !self.thread.transaction.writes.is_unused() && !self.check_stores() {
            return false;
        }
        let Thread { recovery, transaction, .. } = &*self.thread;
        let (nest, mut stores) = (&recovery.nest, transaction.writes.marked().peekable());
        for (position, event) in nest.events().iter().enumerate() {
            while let Some((mark, address, data)) = stores.next_if(|&(mark, ..)| mark < event.veil.end) {
                if mark < event.veil.start {
                    AppMemory.store(address, data);
                }
            }
            let is_last = || nest.events()[position + 1..].iter().all(|later| later.hold != event.hold);
            if let Some(lock) = nest.lock_at(event.hold).filter(|_| event.deed == Deed::Release && is_last()) {
                self.ledger.strike_out(event.hold);
                lock.unlock();
            }
        }
        stores.for_each(|(_, address, data)| AppMemory.store(address, data));
        if !nest.holds_nothing() {
            (nest.events[0].hold..self.ledger.depth()).for_each(|hold| self.flag(hold, 0, How::REVOCABLE));
        }
        self.ledger.close_gaps();
        let recovery = &mut self.thread.recovery;
        let at_a_call = recovery.nest.holds_nothing();
        (recovery.nest.count, recovery.nest.open) = (0, 0);
        if at_a_call || recovery.blocks.count() == 0 {
            recovery.blocks.settle();
        } else {
            keeping_vectors(|| recovery.blocks.settle());
        }
        true
    }

    #[inline(never)]
    fn check_stores(&mut self) -> bool {
        let transaction = &self.thread.transaction;
        transaction.probe_stores(&AppMemory);
        let possible = !AppMemory.faulted()
            && !crate::aliases::are_written_by(&transaction.writes)
            && !transaction.has_straddling_store();
        if possible {
            self.look_for_races();
        }
        possible
    }
}
