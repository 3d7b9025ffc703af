//! `sle-run deadlocks`: threads note the real locks that they hold, and look for a cycle before they
//! wait for another.
//!
//! The hooks here run on the application's stack with its signals in force, and take no lock of their
//! own. A handler may interrupt any of them, and leaves the thread's list of locks as it found it.

mod cycles;
mod findings;
mod ledger;
mod nestings;
mod priorities;
mod recovery;

pub use recovery::{Buffering, Recovery, run};

use crate::entry::{Call, Next};
use crate::layouts::{self, MUTEX_ERROR_CHECKING, MUTEX_KIND, MUTEX_OWNER, MUTEX_RECURSIVE, MUTEX_TYPE};
use crate::lock_kinds::{Kind, Verb};
use crate::locks::Lock;
use crate::{hooks, services, start, thread, wrappers};
use core::sync::atomic::Ordering::Relaxed;
use findings::Party;
use ledger::{Claim, Ledger};
use sle_abi::catalogue::{Family, Patience, Role};
use sle_abi::deadlocks::{How, Topic};
use sle_abi::setup::Elide;

/// Decides what a call to a hooked function does.
#[inline(never)]
pub fn hear(call: &Call, index: u32) -> Next {
    let hook = hooks::get(index);
    if let Role::Serve(service) = hook.role() {
        return services::serve(service, call, hook);
    }
    if Kind::of(hook).verb != Verb::Other && !layouts::is_known(index) {
        return Next::Original;
    }
    let Some(thread) = thread::current().or_else(thread::claim) else { return Next::Original };
    // SAFETY: the state is this thread's own. If it is in use further up the stack, this is the allocator
    // taking a lock, and only that atomic is read.
    let ledger = unsafe { ((*thread).context.inside.load(Relaxed) == 0).then(|| Ledger::of(&*thread)) };
    let Some(ledger) = ledger.flatten() else { return Next::Original };
    ledger.end_wait();
    let lock = Lock::named_by(index, call.first_three());
    match (Kind::of(hook).verb, hook.role()) {
        (Verb::Acquire, _) => return acquire(thread, ledger, call, lock),
        (Verb::Release, _) => release(ledger, call, lock),
        (_, Role::Wait(family)) => await_condition(ledger, call, family),
        _ => {}
    }
    Next::Original
}

#[inline(always)]
fn acquire(thread: *mut thread::Thread, ledger: &'static Ledger, call: &Call, lock: Lock) -> Next {
    let (claim, recovers) = (Claim::of(&lock, wrappers::site_of(call)), start::options().elide == Elide::Recover);
    let (alone, endless) = (ledger.depth() == 0, lock.kind.patience == Patience::Endless);
    if alone && recovers {
        recovery::make_way(ledger);
    }
    // Gates know nothing of savepoints, of the wrappers that a site may be behind, or of other layouts.
    if lock.kind.family == Family::Mutex && !recovers && start::hints().is_empty() {
        ledger.take_seat();
    }
    if lock.kind.patience != Patience::Try && !lock.looks_free() {
        priorities::compare(ledger, &lock, claim);
    }
    // Such a call can neither fail nor close a cycle, so it needs no frame of ours under it.
    if alone && endless && !recovers && lock.kind.family == Family::Mutex && lock.is_plain() {
        ledger.push(claim);
        return Next::Original;
    }
    // A call that gives up by itself is in no deadlock.
    let result = if alone || !endless { lock.take() } else { take_nested(ledger, &lock, claim) };
    if !lock.is_held_after(result) {
        return Next::Return(result);
    }
    let noted = note_taken(ledger, &lock, claim);
    // SAFETY: the state is this thread's own, and nothing else refers to it.
    if noted && recovers { recovery::begin(unsafe { &mut *thread }, call, &lock, result) } else { Next::Return(result) }
}

/// Adds a lock that has just been taken to the ledger, unless there is no room.
#[inline(always)]
fn note_taken(ledger: &'static Ledger, lock: &Lock, mut claim: Claim) -> bool {
    if ledger.depth() != 0 {
        if !claim.how.has(How::SHARED) && !lock.is_recursive() {
            // It was initialised again while it was held.
            ledger.disown(claim.lock);
        }
        ledger.close_gaps();
        if lock.kind.patience == Patience::Endless {
            nestings::note(ledger, &mut claim);
        }
    }
    ledger.push(claim)
}

/// Takes a lock, for as long as that takes, while holding others.
#[inline(never)]
fn take_nested(ledger: &'static Ledger, lock: &Lock, claim: Claim) -> u64 {
    let can_try = lock.try_function() != 0;
    if let Some(result) = can_try.then(|| lock.try_as_asked()).flatten() {
        return result;
    }
    let own = ledger.claims().find(|held| held.lock == claim.lock && ledger.really_has(held));
    if own.is_some_and(|held| answers_its_holder(lock, held, can_try)) {
        return lock.take();
    }
    let stuck = own.map(|_| findings::report(Topic::SelfDeadlock, core::iter::once(Party::holding(ledger, claim))));
    wait_unless_deadlocked(ledger, claim);
    let result = lock.take();
    ledger.end_wait();
    stuck.inspect(|finding| finding.is_over());
    result
}

/// Whether the call returns at once, with success or an error, although the thread has the lock.
fn answers_its_holder(lock: &Lock, held: Claim, was_tried: bool) -> bool {
    match lock.kind.family {
        Family::Mutex if lock.field(MUTEX_KIND) & MUTEX_TYPE == MUTEX_ERROR_CHECKING => true,
        // A second read fails its try only behind a writer that is preferred, and that waits for the first.
        Family::RwLock => !held.how.has(How::SHARED) || (lock.kind.shared && !was_tried),
        _ => lock.is_recursive(),
    }
}

/// Says that the thread waits. A cycle that has a victim is left to that thread, which is looking too.
fn wait_unless_deadlocked(ledger: &'static Ledger, claim: Claim) {
    ledger.begin_wait(claim);
    cycles::end_if_deadlocked(ledger);
}

#[inline(always)]
fn release(ledger: &'static Ledger, call: &Call, lock: Lock) {
    if !ledger.remove(lock.address) {
        release_stray(ledger, Claim::of(&lock, wrappers::site_of(call)), &lock);
    }
}

#[cold]
fn release_stray(ledger: &'static Ledger, claim: Claim, lock: &Lock) {
    let is_mutex = lock.kind.family == Family::Mutex;
    // It may have been taken while we were not listening.
    if is_mutex && lock.field(MUTEX_OWNER) == ledger.thread() {
        return;
    }
    let holder = Ledger::all().find_map(|other| Some((other, other.claims().find(|held| held.lock == claim.lock)?)));
    let holder = holder.filter(|(other, held)| other.really_has(held));
    let parties =
        core::iter::once(Party::bare(ledger, claim)).chain(holder.map(|(other, held)| Party::bare(other, held)));
    // glibc initialises a spin lock with the function that unlocks it. A compiler pairs the calls of a critical
    // section, but may enter it through a function that is not hooked.
    if !matches!(lock.kind.family, Family::Spin | Family::KmpCritical) {
        findings::report(Topic::StrayUnlock, parties);
    }
    // A mutex that knows its owner refuses, and any other lock is then free.
    let knows_owner = || matches!(lock.field(MUTEX_KIND) & MUTEX_TYPE, MUTEX_RECURSIVE | MUTEX_ERROR_CHECKING);
    let refuses = is_mutex && (!lock.is_plain() || knows_owner());
    if let Some((other, _)) = holder.filter(|_| !refuses) {
        other.disown(claim.lock);
    }
}

/// A condition wait cannot return without its mutex, so it counts as a wait for that until the thread's
/// next lock call. That matters only if it holds something else.
fn await_condition(ledger: &'static Ledger, call: &Call, family: Family) {
    if ledger.depth() > 1 {
        let how = How(How::new(family, false).0 | How::CONDITION);
        wait_unless_deadlocked(ledger, Claim { lock: call.arguments[1], site: wrappers::site_of(call), tag: 0, how });
    }
}
