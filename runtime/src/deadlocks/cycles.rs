//! Following who waits for whom.
//!
//! Only threads that wait can be in a cycle, so no lock has to name its holders: the search looks through
//! the ledgers of those threads. A cycle counts only if each of them is afterwards still in the same wait.

use super::findings::{self, Party};
use super::ledger::{Claim, Ledger};
use crate::sys;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use linux_raw_sys::general as linux;
use sle_abi::deadlocks::{How, STATUS, Topic};

/// A search goes through at most this many threads.
const LONGEST: usize = 1024;
/// The flags of a hold that its thread can be made to give up.
pub const YIELDING: u64 = How::REVOCABLE | How::PUT_OFF;

struct Step {
    ledger: AtomicUsize,
    wait_number: AtomicU64,
    /// The step whose thread waits for this one's.
    waiter: AtomicUsize,
    /// The [`How`] of the hold that it waits for.
    contested: AtomicU64,
}

/// Room for one thread's search, which starts from that thread. All zeroes is a valid value.
pub struct Trail([Step; LONGEST]);

/// One thread of a cycle.
#[derive(Clone, Copy)]
pub struct Member {
    pub ledger: &'static Ledger,
    pub wait_number: u64,
    /// How it holds the lock that the one before it wants.
    pub contested: How,
}

/// A cycle through the thread that searched. It lasts until that thread's next search.
#[derive(Clone, Copy)]
pub struct Cycle(&'static Trail);

impl Trail {
    fn member(&self, position: usize) -> Option<Member> {
        let step = self.0.get(position)?;
        Some(Member {
            ledger: Ledger::at(step.ledger.load(Relaxed))?,
            wait_number: step.wait_number.load(Relaxed),
            contested: How(step.contested.load(Relaxed)),
        })
    }

    fn set(&self, position: usize, member: Member, waiter: usize) {
        let step = &self.0[position];
        step.ledger.store(sys::input(member.ledger), Relaxed);
        step.wait_number.store(member.wait_number, Relaxed);
        step.contested.store(member.contested.0, Relaxed);
        step.waiter.store(waiter, Relaxed);
    }
}

impl Cycle {
    /// The thread that searched, then the one that waits for it, and so on round.
    pub fn members(self) -> impl Iterator<Item = Member> + Clone {
        let before = |&position: &usize| Some(self.0.0[position].waiter.load(Relaxed)).filter(|&waiter| waiter != 0);
        core::iter::successors(Some(0), before).take(LONGEST).filter_map(|position| self.0.member(position))
    }

    /// The members for a report: the thread that searched, then the one that it waits for, and so on.
    pub fn parties(self) -> impl Iterator<Item = Party> + Clone {
        let length = self.members().count();
        let forwards = (0..length).filter_map(move |place| self.members().nth((length - place) % length));
        forwards.map(|member| Party::holding(member.ledger, member.ledger.wanted()))
    }
}

/// How `holder` has the lock that keeps `wanted` waiting, if it has. That is its earliest acquisition,
/// which counts as put off only if all of them are.
fn obstacle(holder: &Ledger, wanted: &Claim) -> Option<How> {
    let own_wait = holder.wanted();
    let mut holds = holder.claims().filter(|held| held.lock == wanted.lock && held.how.excludes(wanted.how));
    let first = holds.next().filter(|_| !(own_wait.how.has(How::CONDITION) && own_wait.lock == wanted.lock))?;
    let in_use = holds.any(|held| !held.how.has(How::PUT_OFF));
    holder.really_has(&first).then_some(How(first.how.0 & !if in_use { How::PUT_OFF } else { 0 }))
}

/// The shortest cycle through this thread, which is waiting, among holds that have none of `barred`.
pub fn find(me: &'static Ledger, barred: u64) -> Option<Cycle> {
    let trail = &me.trail;
    trail.set(0, Member { ledger: me, wait_number: me.wait_number()?, contested: How(0) }, 0);
    let (mut position, mut length) = (0, 1);
    while position < length {
        let waiter = trail.member(position)?.ledger;
        let wanted = waiter.wanted();
        for ledger in Ledger::all().filter(|&ledger| !core::ptr::eq(ledger, waiter)) {
            let Some(wait_number) = ledger.wait_number() else { continue };
            let Some(contested) = obstacle(ledger, &wanted).filter(|how| !how.has(barred)) else { continue };
            let is_known = |step: &Step| step.ledger.load(Relaxed) == sys::input(ledger);
            if core::ptr::eq(ledger, me) {
                trail.set(0, Member { contested, ..trail.member(0)? }, position);
                let stands = |member: Member| member.ledger.wait_number() == Some(member.wait_number);
                if Cycle(trail).members().all(stands) {
                    return Some(Cycle(trail));
                }
            } else if length < LONGEST && !trail.0[..length].iter().any(is_known) {
                trail.set(length, Member { ledger, wait_number, contested }, position);
                length += 1;
            }
        }
        position += 1;
    }
    None
}

/// Ends the process if this thread, which is waiting, is in a cycle where nobody can give way.
pub fn end_if_deadlocked(me: &'static Ledger) {
    /// The process that is ending. A forked child may have inherited its parent's.
    static ENDING: AtomicU64 = AtomicU64::new(0);
    let Some(cycle) = find(me, YIELDING) else { return };
    let process = sys::process_id().into();
    if ENDING.swap(process, SeqCst) != process {
        me.learn_name();
        findings::report(Topic::Deadlock, cycle.parties());
        // SAFETY: the call takes a number, and does not return.
        let _ = unsafe { sys::call(linux::__NR_exit_group, [STATUS as usize]) };
    }
}
