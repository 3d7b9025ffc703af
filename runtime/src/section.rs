//! The life of one elided section: whether to try, how often, and the way back to the real lock.

use crate::blocks::Blocks;
use crate::checkpoint::Checkpoint;
use crate::engine::{self, Engine};
use crate::entry::{self, Call, Next};
use crate::guarded::AppMemory;
use crate::habits::Habits;
use crate::injection::Injector;
use crate::lock_set::{Elided, LockSet};
use crate::locks::Lock;
use crate::repeats::{self, Repeats};
use crate::report::LockLog;
use crate::reservations::Reservations;
use crate::thread::{self, Thread};
use crate::world::World;
use crate::{attempt, dormancy, hooks, lessons, polling, run_ahead, start, sys};
use core::sync::atomic::Ordering;
use sle_abi::catalogue::Patience;
use sle_abi::setup::Elide;
use sle_dbt::AppAddr;
use sle_stm::abort::Abort;
use sle_stm::blacklist::Key;
use sle_stm::memory::Memory;
use sle_stm::policy::Way;
use sle_stm::polling::Poller;

/// After this many failed attempts a section takes the real lock, so none starves.
const ATTEMPTS: u32 = 5;

/// The state of the section that a thread is in. All zeroes is a valid value.
pub(crate) struct Section {
    pub checkpoint: Checkpoint,
    way: Way,
    /// Whether nothing has happened since the checkpoint that cannot be undone.
    pub can_fall_back: bool,
    pub budgets_spent: u32,
    /// The policy's epoch when the attempt began.
    pub epoch: Option<u64>,
    pub repeats: Repeats,
    /// The lock of the last section that was run ahead, if that lock was then taken; or zero.
    pub ran_ahead_of: u64,
    /// For a reader that keeps no read log: its lock's stamp when it began.
    pub unlogged_since: Option<u64>,
    /// When the attempt was last found consistent, if it has been.
    pub consistent_at: Option<crate::commit::Moment>,
    pub entries: crate::translation::Entries,
    /// The position of the read that made the attempt fail, if one did.
    pub changed: Option<usize>,
    /// The instruction that did, or zero.
    pub culprit: u64,
    /// For how many more commits the cores count as crowded.
    pub crowded_for: core::cell::Cell<u32>,
    /// Whether the allocator is being asked about a block that may have been freed.
    pub asking_allocator: bool,
    /// How many real locks `--elide=never` is following.
    pub real_depth: u32,
    pub poller: Poller,
    pub injector: Injector,
    pub locks: LockSet,
    pub habits: Habits,
    pub blocks: Blocks,
    pub reservations: Reservations,
    pub start: crate::sites::Start,
}

/// Decides what a call to a lock function does.
#[inline(always)]
pub(crate) fn acquire(thread: &mut Thread, call: &Call, index: u32) -> Next {
    let options = start::options();
    let way = if options.elide == Elide::Auto {
        let lock = Lock::named_by(index, call.first_three());
        let id = thread.id();
        let world = || World {
            lock: lock.address,
            call: Some((Lock::named_by(index, call.first_three()), call.return_address)),
        };
        let contended = || lock.looks_contended() && !lock.is_held_by(id);
        start::policy().admit(lock.address, contended, &mut thread.tally, world)
    } else if options.allows(Way::Elide) {
        Way::Elide
    } else if options.allows(Way::RunAhead) {
        Way::RunAhead
    } else {
        Way::Lock
    };
    if way == Way::Lock || entry::engine().is_none() {
        return Next::Original;
    }
    let next = entry::go_inside(thread, call, index);
    thread.section.way = way;
    next
}

/// Hears of a call to unlock a mutex that has sleepers.
#[inline(never)]
pub(crate) fn release(thread: &mut Thread, call: &Call, index: u32) -> Next {
    if start::options().elide == Elide::Auto {
        let lock = Lock::named_by(index, call.first_three());
        let world = || World { lock: lock.address, call: Some((lock, call.return_address)) };
        start::policy().wake_up(lock.address, &mut thread.tally, world);
    }
    Next::Original
}

/// Hears that the mutex at `lock` has been released with sleepers. Its gate has said so already, unless it is dormant.
pub(crate) fn hear_of_wake_up(lock: u64) {
    if !dormancy::is_dormant() || engine::has_failed() {
        return;
    }
    let Some(thread) = thread::current().or_else(thread::claim) else { return };
    // SAFETY: the state is this thread's own. If it is in use further up the stack, only that atomic is read.
    unsafe {
        if (*thread).context.inside.load(Ordering::Relaxed) != 0 {
            return;
        }
        start::policy().wake_up(lock, &mut (*thread).tally, || World { lock, call: None });
    }
    if start::policy().is_active(lock) {
        dormancy::wake();
    }
}

/// Runs the section at the checkpoint in the way that was chosen for it, or else takes its real lock.
#[inline]
pub(crate) fn run(thread: &mut Thread, engine: &Engine) {
    thread.section.can_fall_back = true;
    let is_done = match thread.section.way {
        Way::Elide => match repeats::recognise(thread, engine) {
            Some(lock) => elide_again(thread, engine, lock),
            None => elide(thread, engine),
        },
        Way::RunAhead => run_ahead::run(thread, engine),
        Way::Lock | Way::Poll => false,
    };
    if !is_done {
        take_real_lock(thread);
    }
}

#[inline(never)]
fn take_real_lock(thread: &mut Thread) {
    if !polling::take(thread) {
        fall_back(thread);
    }
}

/// Sets the context to call the real lock function.
fn fall_back(thread: &mut Thread) {
    if thread.section.start.is_in_use {
        return thread.section.start.go_back(&thread.section.checkpoint, &mut thread.context);
    }
    thread.section.checkpoint.call_again(&mut thread.context);
    thread.context.leave_to(AppAddr(hooks::get(thread.section.checkpoint.hook).original));
}

/// Ends the present attempt from any depth, and takes the real lock.
pub(crate) extern "C" fn abandon() -> ! {
    // SAFETY: the frames that hold references to the state are never returned to.
    let thread = thread::current().map(|thread| unsafe { &mut *thread });
    match thread.filter(|thread| thread.context.inside.load(Ordering::Relaxed) != 0 && thread.section.can_fall_back) {
        Some(thread) => {
            thread.section.asking_allocator = false;
            roll_back(thread);
            fall_back(thread);
            // SAFETY: the context is complete.
            unsafe { sle_dbt::leave() }
        }
        // SAFETY: with no state to go back to, stopping is better than a wrong result.
        None => unsafe { core::arch::asm!("ud2", options(noreturn)) },
    }
}

/// Answers a failure in the runtime itself: this section and all later ones take real locks.
pub fn give_up() -> ! {
    engine::fail();
    abandon()
}

fn roll_back(thread: &mut Thread) {
    thread.section.checkpoint.restore_floating_point();
    thread.section.blocks.undo_from(0);
    // The allocator may have used these registers too.
    if thread.section.start.is_in_use {
        thread.section.start.restore_wide_state();
    }
}

/// As [`elide`], for a call that repeats an earlier one.
#[inline(always)]
fn elide_again(thread: &mut Thread, engine: &Engine, lock: Elided) -> bool {
    let outcome = attempt::run_again(thread, engine, lock);
    if outcome.is_ok() && !start::options().count {
        return true;
    }
    account_for_repeat(thread, engine, outcome)
}

#[inline(never)]
fn account_for_repeat(thread: &mut Thread, engine: &Engine, outcome: Result<(), Abort>) -> bool {
    let site = thread.section.checkpoint.return_address;
    let log = LockLog::of(thread.section.checkpoint.lock(), site, thread.number);
    if let Err(reason) = outcome
        && !try_again(thread, engine, log, reason)
    {
        return false;
    }
    log.elided();
    true
}

/// Runs the section to its commit, or returns false having changed nothing.
#[inline(never)]
fn elide(thread: &mut Thread, engine: &Engine) -> bool {
    let (lock, site) = (thread.section.checkpoint.lock(), thread.section.checkpoint.return_address);
    lessons::warm_up(engine);
    AppMemory.reset();
    let log = LockLog::of(lock, site, thread.number);
    if !lock.is_plain() || AppMemory.faulted() || !lock.has_known_layout() {
        log.unsuitable();
        return false;
    }
    let keys = keys_of(site, lock.address);
    let suspect = !(engine.blacklist.is_spotless(keys[0]) && engine.blacklist.is_spotless(keys[1]));
    let suspect = suspect && keys.iter().any(|&key| engine.blacklist.record(key).is_some());
    if suspect && is_paused(engine, site, lock.address) {
        log.paused();
        return false;
    }
    let possible = match lock.kind.patience {
        Patience::Endless => true,
        _ => {
            let deadline_holds = lock.has_valid_deadline(|word| Ok(AppMemory.load(word, 8)));
            deadline_holds && lock.can_try() && lock.looks_free() && !AppMemory.faulted()
        }
    };
    if !possible
        || lock.is_held_by(thread.id())
        || !thread.signals.ready(thread.signal_stack(), thread.section.checkpoint.stack_pointer)
    {
        return false;
    }
    match attempt::run(thread, engine, lock) {
        Ok(()) if suspect => {}
        Ok(()) => repeats::remember(thread),
        Err(reason) if try_again(thread, engine, log, reason) => {}
        Err(_) => return false,
    }
    if suspect {
        keys_of(site, lock.address).into_iter().for_each(|key| engine.blacklist.credit(key));
    }
    log.elided();
    true
}

const fn keys_of(site: u64, lock: u64) -> [Key; 2] {
    [Key { site, lock }, Key::whole_site(site)]
}

#[inline(never)]
fn is_paused(engine: &Engine, site: u64, lock: u64) -> bool {
    let now = sys::now();
    keys_of(site, lock).into_iter().filter_map(|key| engine.blacklist.record(key)).any(|record| record.until > now)
}

/// Undoes a first attempt that failed for `reason`, and says whether a later one committed.
#[cold]
fn try_again(thread: &mut Thread, engine: &Engine, log: LockLog, mut reason: Abort) -> bool {
    let (lock, site) = (thread.section.checkpoint.lock(), thread.section.checkpoint.return_address);
    thread.section.repeats.forget(site);
    for failures in 1.. {
        if reason == Abort::Conflict && may_be_own_allocation(thread) {
            if !thread.section.reservations.are_made_for(site) {
                thread.transaction.pages.pardon();
            }
            thread.section.reservations.expect(site, &thread.section.blocks);
        }
        roll_back(thread);
        log.aborted(reason, || culprit(thread, reason));
        let missed_log = thread.section.unlogged_since.is_some() && matches!(reason, Abort::Conflict | Abort::LockUse);
        if missed_log {
            thread.section.habits.missed_log(site, reason);
        }
        let again = reason.is_transient() || missed_log || thread.section.habits.adapts_to(reason, site);
        if !again || failures == ATTEMPTS || thread.signals.is_waiting() {
            break;
        }
        let Err(next) = attempt::run(thread, engine, lock) else { return true };
        reason = next;
    }
    log.fell_back();
    thread.transaction.pages.forget_kept();
    if reason.blames_section() {
        let records = keys_of(site, lock.address).map(|key| engine.blacklist.record(key));
        let paused = keys_of(site, lock.address).map(|key| engine.blacklist.blame(key, sys::now()));
        if paused.contains(&true) && reason != Abort::Conflict {
            lessons::paused(site, records);
        }
    }
    false
}

/// Whether a conflict was over bytes that the section may not have meant to read. One that starts at a described lock
/// has vector registers live, and cannot call the allocator first.
fn may_be_own_allocation(thread: &Thread) -> bool {
    let was_wide = || match thread.changed_read() {
        Some(read) => read.bytes.len() > 8,
        None => !thread.transaction.pages.is_empty(),
    };
    thread.section.blocks.count() > 0 && !thread.section.start.is_in_use && was_wide()
}

/// The address that an attempt conflicted on, or the instruction that it could not run, or zero.
fn culprit(thread: &Thread, reason: Abort) -> u64 {
    if reason == Abort::Conflict {
        thread.changed_read().map_or(0, |read| read.bytes.start as u64)
    } else {
        thread.section.culprit
    }
}
