//! Choosing the thread that gives way, and seeing to it that nobody has to for ever.
//!
//! Every member of a cycle that can be rolled back looks at it between two slices of its wait, and they all
//! choose alike: the youngest section, where a section keeps its age through its rollbacks. So it is soon the
//! oldest. It may still be the only one that *can* give way; then others hold back for it.

use super::super::cycles::{self, Member};
use super::super::findings;
use super::super::ledger::Ledger;
use super::{Section, Step, sleeps};
use crate::sys;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use sle_abi::deadlocks::{How, Topic};

/// After this many defeats a section has others hold back, and stops rolling back for a cycle of our making.
const FEW_DEFEATS: u32 = 3;
/// After this many it stops rolling back for a condition wait, which may be waiting for this very section.
const MANY_DEFEATS: u32 = 12;
/// Members of several cycles may each be looking at another, so after this many looks any gives way that can.
const LONGEST_STANDOFF: u32 = 50;
/// A victim gives the waiter this many naps for each of its defeats, each nap this many nanoseconds long, to
/// take the lock. A writer may need the time for other readers to give way too.
const HAND_OVER: (u32, u64) = (100, 50_000);
/// How many milliseconds others hold back at most, for each defeat.
const HOLD_BACK: i64 = 2;
const LONGEST_HOLD_BACK: i64 = 500;

/// The id of the thread that others hold back for, or zero; and its defeats.
static FAVOURED: AtomicU32 = AtomicU32::new(0);
static FAVOURED_DEFEATS: AtomicU32 = AtomicU32::new(0);

/// What a waiting thread is to do.
pub enum Verdict {
    Wait,
    Publish,
    /// Roll back for the sake of this thread.
    GiveWay(Member),
}

/// Delays a thread that holds nothing and is about to take a lock, while another keeps being the victim.
#[inline(always)]
pub fn make_way(me: &Ledger) {
    let favoured = FAVOURED.load(Relaxed);
    if favoured != 0 && favoured != me.thread() {
        hold_back(favoured);
    }
}

/// The favoured section may need this thread, so a wait that times out ends the favour.
#[cold]
fn hold_back(favoured: u32) {
    sys::wait(&FAVOURED, favoured, (HOLD_BACK * i64::from(FAVOURED_DEFEATS.load(Relaxed))).min(LONGEST_HOLD_BACK));
    end_favour(favoured);
    // Each thread that is woken wakes the next.
    sys::wake(sys::input(&FAVOURED), false);
}

fn end_favour(thread: u32) -> bool {
    FAVOURED.compare_exchange(thread, 0, Relaxed, Relaxed).is_ok()
}

impl Section<'_> {
    /// Looks for a cycle through this thread, which is waiting. `standoffs` counts the looks in a row that
    /// have found one.
    pub(super) fn judge(&self, standoffs: &mut u32) -> Verdict {
        cycles::end_if_deadlocked(self.ledger);
        let Some(cycle) = cycles::find(self.ledger, 0) else {
            *standoffs = 0;
            return Verdict::Wait;
        };
        *standoffs += 1;
        let is_ours = cycle.members().any(|member| member.contested.has(How::PUT_OFF));
        let is_able = |member: &Member| member.contested.has(if is_ours { How::PUT_OFF } else { How::REVOCABLE });
        let youth = |member: &Member| (member.ledger.born.load(Relaxed), member.ledger.thread());
        let (Some(me), Some(waiter)) = (cycle.members().next(), cycle.members().nth(1)) else { return Verdict::Wait };
        let is_youngest = cycle.members().filter(is_able).all(|member| youth(&member) <= youth(&me));
        if !is_able(&me) || !(is_youngest || *standoffs > LONGEST_STANDOFF) {
            return Verdict::Wait;
        }
        let defeats = self.thread.recovery.defeats;
        if (is_ours && defeats >= FEW_DEFEATS)
            || (waiter.ledger.wanted().how.has(How::CONDITION) && defeats >= MANY_DEFEATS)
        {
            return Verdict::Publish;
        }
        if !is_ours {
            findings::report(Topic::Recovered, cycle.parties());
        }
        Verdict::GiveWay(waiter)
    }

    /// Rolls back to before the lock that `waiter` wants, and lets it have that.
    pub(super) fn give_way(&mut self, waiter: Member) -> Step {
        self.ledger.end_wait();
        let Some(position) = self.thread.recovery.nest.earliest(waiter.ledger.wanted().lock) else { return Step::Take };
        self.thread.recovery.defeats += 1;
        if self.thread.recovery.defeats >= FEW_DEFEATS {
            FAVOURED_DEFEATS.store(self.thread.recovery.defeats, Relaxed);
            let _ = FAVOURED.compare_exchange(0, self.ledger.thread(), Relaxed, Relaxed);
        }
        self.roll_back(position);
        self.thread.recovery.patience.renew();
        let still_waits = |_: &u32| waiter.ledger.wait_number() == Some(waiter.wait_number);
        let naps = HAND_OVER.0 * self.thread.recovery.defeats.min(MANY_DEFEATS);
        (0..naps).take_while(still_waits).for_each(|_| sleeps::nap(HAND_OVER.1));
        Step::Take
    }

    /// Called when the section has published.
    #[inline(always)]
    pub(super) fn forget_defeats(&mut self) {
        self.ledger.born.store(0, Relaxed);
        if core::mem::take(&mut self.thread.recovery.defeats) != 0 && end_favour(self.ledger.thread()) {
            sys::wake(sys::input(&FAVOURED), false);
        }
    }
}
