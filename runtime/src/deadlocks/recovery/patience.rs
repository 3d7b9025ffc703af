//! How long a section may keep its stores and unlocks to itself.
//!
//! It may be waiting for another thread to answer one of them, which no cycle of locks would show. So after
//! a while it publishes, and sections that start at the same site do so sooner from then on.

use super::Section;
use crate::sys;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;
use sle_stm::scatter;

/// In ticks of the time-stamp counter: about a sixth of a second of running,
const RUNNING: u64 = 1 << 29;
/// and about a second and a half of waiting for one lock.
const WAITING: u64 = 1 << 32;
/// A longer time between two looks at the clock was spent off the processor.
const LONGEST_STRIDE: u64 = 1 << 20;
/// Each time that a site's patience runs out it is divided by four, this many times at most.
const MOST_SETBACKS: u8 = 5;
const SITE_BITS: u32 = 12;

static SETBACKS: [AtomicU8; 1 << SITE_BITS] = [const { AtomicU8::new(0) }; _];

/// What one nest has used up. All zeroes is nothing.
pub struct Patience {
    spent: u64,
    /// When the clock was last looked at, or zero.
    looked: u64,
}

impl Patience {
    #[inline(always)]
    pub fn renew(&mut self) {
        (self.spent, self.looked) = (0, 0);
    }
}

impl Section<'_> {
    fn setbacks(&self) -> &'static AtomicU8 {
        &SETBACKS[scatter(self.thread.recovery.nest.site(), SITE_BITS)]
    }

    /// Whether the section may stay buffered, having used `ticks` of `allowance`. One with nothing in its
    /// log and no unlock put off hides nothing.
    fn may_go_on(&self, ticks: u64, allowance: u64) -> bool {
        let hides = || !self.thread.transaction.writes.is_unused() || self.thread.recovery.nest.has_unlocks();
        let setbacks = self.setbacks().load(Relaxed);
        let may = ticks <= allowance >> (2 * setbacks) || self.thread.recovery.nest.is_empty() || !hides();
        if !may {
            self.setbacks().store((setbacks + 1).min(MOST_SETBACKS), Relaxed);
        }
        may
    }

    fn spend(&mut self, most: u64) {
        let (patience, now) = (&mut self.thread.recovery.patience, sys::now());
        if patience.looked != 0 {
            patience.spent += now.wrapping_sub(patience.looked).min(most);
        }
        patience.looked = now;
    }

    /// Charges the time that the section has run since the last look, and says whether it may go on.
    pub(super) fn spin(&mut self) -> bool {
        self.spend(LONGEST_STRIDE);
        self.may_go_on(self.thread.recovery.patience.spent, RUNNING)
    }

    /// Charges a sleep. However long that was, it takes a few to look like polling.
    pub(super) fn slept(&mut self) {
        self.spend(RUNNING / 8);
    }

    /// Whether the section may go on with a wait for a lock that began at `since`.
    pub(super) fn may_wait(&self, since: u64) -> bool {
        self.may_go_on(sys::now().wrapping_sub(since), WAITING)
    }
}
