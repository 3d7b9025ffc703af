//! The one order in which elided sections commit, and how they keep clear of real lock holders.
//!
//! A section that writes draws a ticket and, in its turn, really takes its locks, makes sure of its
//! reads, publishes and lets go. To a real holder it is just another holder.
//!
//! A section that only reads writes nothing shared. It replays its reads and then shows that no
//! holder was inside meanwhile: no ticket was outstanding, the locks are free, and their *stamp*,
//! which real holders advance before they release, has not moved.
//!
//! A section that was overtaken while it replayed checks the summaries of what those turns wrote
//! against its reads, and does not replay again unless they meet.
//!
//! Tickets are drawn before the replay, so a section that commits after an unlocked store either
//! waits for an earlier section or is seen by it. Two sections that only read do not see each
//! other, so one that is there to wait out readers must pass for a writer of everything.

use crate::abort::Abort;
use crate::summaries::{History, ReadFilter, Summary, TURNS};
use crate::sync::{AtomicU64, Line, Ordering, fence};
use core::ops::Range;

/// A read-only section that is overtaken this often draws a ticket.
const READER_ROUNDS: u32 = 4;
/// A section that finds a real holder in this many of its turns gives up.
const WRITER_ROUNDS: u32 = 4;
const LOSSES_BEFORE_QUEUEING: u64 = 32;

/// What the protocol needs of a finished attempt.
pub trait Attempt {
    /// Whether there is nothing to publish.
    fn is_read_only(&self) -> bool;
    /// Whether a replay costs much more than comparing summaries.
    fn is_long(&self) -> bool;
    /// Whether the attempt elided a single lock.
    fn has_one_lock(&self) -> bool;
    /// A number that grows before any real holder releases one of the attempt's locks, or `None`
    /// if some holders do not report.
    fn stamp(&self) -> Option<u64>;
    /// Waits a short while for a moment at which the locks could be taken.
    fn await_free_locks(&self) -> bool;
    /// Repeats the reads, holding nothing.
    fn replay(&mut self) -> Result<(), Abort>;
    /// Takes the real locks without waiting, failing with [`Abort::LockBusy`]. With `replay`,
    /// repeats after each lock the reads that followed it.
    fn take_locks(&mut self, replay: bool) -> Result<(), Abort>;
    /// Releases whatever [`Self::take_locks`] took that is still held.
    fn release_locks(&mut self);
    /// Publishes all the stores, or none. It may release a lock once the stores made under it are out.
    fn publish(&mut self) -> Result<(), Abort>;
    /// Visits everything read.
    fn each_read(&self, visit: impl FnMut(Range<usize>));
    /// Visits everything to be published.
    fn each_write(&self, visit: impl FnMut(Range<usize>));
    /// Passes time in the given round of a wait for another committer.
    fn pause(&self, round: u32);
}

/// When a section's reads are replayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Order {
    /// Without a turn if it only reads, and otherwise while it waits for one if that is quicker.
    #[default]
    Sla,
    /// Always in its turn, under its real locks.
    Strict,
}

#[derive(Default)]
struct Tickets {
    drawn: AtomicU64,
    served: AtomicU64,
}

/// See the module's documentation. All zeroes is a valid initial value.
#[derive(Default)]
pub struct CommitOrder {
    tickets: Line<Tickets>,
    history: History,
}

impl CommitOrder {
    /// The number of turns taken so far, unless one is under way.
    pub fn quiet_turns(&self) -> Option<u64> {
        let served = self.served();
        (self.drawn() == served).then_some(served)
    }

    /// The address that every turn writes, for prefetching.
    #[inline]
    pub fn line_of_turns(&self) -> usize {
        core::ptr::from_ref(&self.tickets).addr()
    }

    fn drawn(&self) -> u64 {
        self.tickets.0.drawn.load(Ordering::Acquire)
    }

    fn served(&self) -> u64 {
        self.tickets.0.served.load(Ordering::Acquire)
    }

    #[inline(always)]
    fn await_served(&self, turns: u64, attempt: &impl Attempt) -> u64 {
        let served = self.served();
        if served >= turns { served } else { self.wait_until_served(turns, attempt) }
    }

    #[inline(never)]
    fn wait_until_served(&self, turns: u64, attempt: &impl Attempt) -> u64 {
        let mut round = 0;
        loop {
            let served = self.served();
            if served >= turns {
                return served;
            }
            attempt.pause(round);
            round = round.saturating_add(1);
        }
    }

    /// Commits `attempt`, or leaves memory as it was.
    ///
    /// At most `queue` tickets are outstanding. With more than there are cores, every turn would
    /// wait for a thread that is not running.
    #[inline(always)]
    pub fn commit(&self, attempt: &mut impl Attempt, order: Order, queue: u64) -> Result<(), Abort> {
        if order == Order::Sla && attempt.is_read_only() && self.commit_unseen(attempt)? {
            return Ok(());
        }
        for _ in 0..WRITER_ROUNDS {
            match self.commit_in_turn(attempt, order, queue) {
                Err(Abort::LockBusy) if attempt.await_free_locks() => {}
                outcome => return outcome,
            }
        }
        Err(Abort::LockBusy)
    }

    /// Fails unless everything that `attempt` has read so far held at one moment. If some holders
    /// do not report, one that came and went during the replay is missed; a commit never does.
    pub fn check_consistent(&self, attempt: &mut impl Attempt) -> Result<(), Abort> {
        if self.commit_unseen(attempt)? {
            return Ok(());
        }
        attempt.await_free_locks().then_some(()).ok_or(Abort::LockBusy)?;
        attempt.replay()
    }

    /// Tries to commit without writing anything shared.
    #[inline(always)]
    fn commit_unseen(&self, attempt: &mut impl Attempt) -> Result<bool, Abort> {
        // Stands for both the lock's fence and the unlock's: the replay comes after it.
        fence(Ordering::SeqCst);
        for round in 0..READER_ROUNDS {
            let Some(stamp) = attempt.stamp() else { break };
            let before = self.await_served(self.drawn(), attempt);
            attempt.replay()?;
            fence(Ordering::Acquire);
            let after = self.drawn();
            if after != before {
                let worth_comparing = round > 0 || attempt.is_long();
                if !(worth_comparing && self.passes_by(before..after, attempt)) {
                    continue;
                }
            }
            if !attempt.await_free_locks() {
                return Err(Abort::LockBusy);
            }
            if attempt.stamp() == Some(stamp) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    #[inline(never)]
    fn commit_in_turn(&self, attempt: &mut impl Attempt, order: Order, queue: u64) -> Result<(), Abort> {
        // Queueing pays only if there is a long replay to do meanwhile. Otherwise it risks a
        // convoy, in which each turn waits for a thread that has lost its core.
        let replays_early = order == Order::Sla && attempt.is_long() && attempt.has_one_lock();
        let ticket = self.draw(attempt, if replays_early { queue } else { 1 }, queue);
        let served = self.served();
        let replayed_at = (replays_early && served < ticket).then(|| attempt.stamp()).flatten();
        let replayed_at = replayed_at.filter(|_| attempt.replay().is_ok() && self.passes_by(served..ticket, attempt));
        self.await_served(ticket, attempt);
        let mut outcome = attempt.take_locks(replayed_at.is_none());
        if outcome.is_ok() && replayed_at.is_some() && attempt.stamp() != replayed_at {
            outcome = attempt.replay();
        }
        outcome = outcome.and_then(|()| attempt.publish());
        attempt.release_locks();
        if self.history.is_wanted(ticket) {
            self.history.record(ticket, &if outcome.is_ok() { Summary::of(attempt) } else { Summary::default() });
        }
        self.tickets.0.served.store(ticket + 1, Ordering::Release);
        outcome
    }

    /// Draws a ticket once fewer than `queue` are outstanding, or `longest` if others keep winning.
    fn draw(&self, attempt: &impl Attempt, queue: u64, longest: u64) -> u64 {
        let mut losses = 0;
        loop {
            let queue = if losses < LOSSES_BEFORE_QUEUEING { queue } else { longest };
            losses += 1;
            let ticket = self.drawn();
            self.await_served((ticket + 1).saturating_sub(queue), attempt);
            let drawn = &self.tickets.0.drawn;
            if drawn.compare_exchange(ticket, ticket + 1, Ordering::SeqCst, Ordering::Relaxed).is_ok() {
                // The exchange is already a full fence on x86; the model needs telling.
                #[cfg(loom)]
                fence(Ordering::SeqCst);
                return ticket;
            }
        }
    }

    /// Waits for `turns` to end, and says whether they surely wrote nothing that `attempt` read.
    #[inline(never)]
    fn passes_by(&self, turns: Range<u64>, attempt: &impl Attempt) -> bool {
        self.history.want(turns.end);
        let filter = ReadFilter::of(attempt);
        self.await_served(turns.end, attempt);
        let disjoint = turns.clone().all(|turn| self.history.misses(turn, &filter));
        // A later turn may have reused the oldest summary while it was being read.
        disjoint && self.served() < turns.start + TURNS as u64
    }
}
