//! The life of one elided section: whether to try, each attempt, and the way back to the real lock.

use crate::allocation::{self, Ledger};
use crate::barriers::{CLEAN, DIRTY, PAGED};
use crate::checkpoint::{ARGUMENTS, Checkpoint};
use crate::commit::Committer;
use crate::engine::{self, Engine};
use crate::entry::{self, Call, Next};
use crate::guarded::AppMemory;
use crate::host_calls::HostCall;
use crate::lessons::{self, Habits};
use crate::locks::{self, Lock, LockSet};
use crate::report::{self, LockLog};
use crate::thread::{self, Thread};
use crate::{hooks, start, sys, translation};
use core::sync::atomic::Ordering;
use iced_x86::Register;
use sle_abi::catalogue::{Patience, Role, Service};
use sle_abi::setup::Elide;
use sle_dbt::{AppAddr, Cache, Context, Exit, Hazard, Origin};
use sle_stm::abort::Abort;
use sle_stm::blacklist::Key;
use sle_stm::memory::Memory;
use sle_stm::order::Order;

/// After this many failed attempts a section takes the real lock, so none starves.
const ATTEMPTS: u32 = 5;
/// An attempt is checked for consistency after this many loop iterations and indirect branches,
const BUDGET: i32 = 1 << 14;
/// and given up after this many such checks.
const BUDGETS: u32 = 256;

/// The state of the section that a thread is in. All zeroes is a valid value.
pub(crate) struct Section {
    pub checkpoint: Checkpoint,
    /// Whether nothing has happened since the checkpoint that cannot be undone.
    can_fall_back: bool,
    budgets_spent: u32,
    /// The policy's epoch when the attempt began.
    pub epoch: Option<u64>,
    /// The position of the read that made the attempt fail, if one did.
    pub changed: Option<usize>,
    /// The instruction that did, or zero.
    culprit: u64,
    /// For how many more commits the cores count as crowded.
    pub crowded_for: core::cell::Cell<u32>,
    /// Whether the allocator is being asked about a block that may have been freed.
    pub asking_allocator: bool,
    /// How many real locks `--elide=never` is following.
    pub real_depth: u32,
    random: u64,
    /// The instructions that the last attempt ran, when aborts are injected.
    last_length: u32,
    pub locks: LockSet,
    habits: Habits,
    pub ledger: Ledger,
}

/// Decides what a call to a lock function does.
#[inline]
pub(crate) fn acquire(thread: &mut Thread, call: &Call, index: u32) -> Next {
    let Some(lock) = Lock::asked_of(index, call.first_three()) else { return Next::Original };
    let site = call.return_address;
    if start::options().elide == Elide::Auto {
        let world = lessons::World { lock: &lock, site };
        if !start::policy().admit(lock.address, lock.looks_contended(), &mut thread.tally, &world) {
            return Next::Original;
        }
    }
    if entry::engine_for(thread).is_none() {
        return Next::Original;
    }
    entry::go_inside(thread, call, index)
}

/// Elides the section at the checkpoint, or else takes its real lock.
#[inline]
pub(crate) fn run(thread: &mut Thread, engine: &Engine) {
    let Checkpoint { hook, arguments: [first, second, third, ..], return_address, .. } = thread.section.checkpoint;
    thread.section.can_fall_back = true;
    let lock = Lock::asked_of(hook, [first, second, third]);
    if !lock.is_some_and(|lock| elide(thread, engine, &lock, return_address)) {
        fall_back(thread);
    }
}

/// Sets the context to call the real lock function.
fn fall_back(thread: &mut Thread) {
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
    thread.section.ledger.settle(false);
}

/// Runs the section to its commit, or returns false having changed nothing.
#[inline]
fn elide(thread: &mut Thread, engine: &Engine, lock: &Lock, site: u64) -> bool {
    AppMemory.reset();
    let log = LockLog::of(lock, site, thread.number);
    if !lock.is_plain() || AppMemory.faulted() || !lock.has_known_layout() {
        log.unsuitable();
        return false;
    }
    let keys = [Key { site, lock: lock.address }, Key::whole_site(site)];
    if !engine.warm.load(Ordering::Relaxed) && !engine.warm.swap(true, Ordering::Relaxed) {
        lessons::warm_up(engine);
    }
    let records = keys.map(|key| engine.blacklist.record(key));
    let suspect = records.iter().any(Option::is_some);
    if suspect && records.iter().flatten().any(|record| record.until > sys::now()) {
        log.paused();
        return false;
    }
    let waits = lock.patience == Patience::Endless;
    let deadline_holds = lock.has_valid_deadline(|word| Ok(AppMemory.load(word, 8))) && !AppMemory.faulted();
    if !deadline_holds
        || !(waits || (lock.can_try() && lock.looks_free()))
        || !thread.signals.ready(thread.signal_stack(), thread.section.checkpoint.stack_pointer)
    {
        return false;
    }
    let mut attempts = 0;
    let reason = loop {
        let Err(reason) = attempt(thread, engine, lock) else {
            keys.iter().filter(|_| suspect).for_each(|&key| engine.blacklist.credit(key));
            log.elided();
            return true;
        };
        roll_back(thread);
        log.aborted(reason, || culprit(thread, reason));
        attempts += 1;
        let again = reason.is_transient() || thread.section.habits.adapts_to(reason, site);
        if !again || attempts == ATTEMPTS || thread.signals.is_waiting() {
            break reason;
        }
    };
    log.fell_back();
    if reason.blames_section() {
        let paused = keys.map(|key| engine.blacklist.blame(key, sys::now()));
        if paused.contains(&true) && reason != Abort::Conflict {
            lessons::paused(site, records);
        }
    }
    false
}

/// The address that an attempt conflicted on, or the instruction that it could not run, or zero.
fn culprit(thread: &Thread, reason: Abort) -> u64 {
    let changed = thread.transaction.reads.iter().find(|read| Some(read.position) == thread.section.changed);
    if reason == Abort::Conflict { changed.map_or(0, |read| read.bytes.start as u64) } else { thread.section.culprit }
}

#[inline]
fn attempt(thread: &mut Thread, engine: &Engine, lock: &Lock) -> Result<(), Abort> {
    AppMemory.reset();
    thread.prepare(engine);
    let Thread { section, transaction, context, scratch, .. } = thread;
    (section.changed, section.culprit, section.budgets_spent) = (None, 0, 0);
    section.epoch = start::policy().epoch();
    section.locks.clear();
    let result = section.locks.acquire(*lock, 0)?;
    // Seeing the lock free, after seeing that it is stamped, rules out a holder that is not.
    lock.await_free().then_some(()).ok_or(Abort::LockBusy)?;
    section.checkpoint.return_into(context, result);
    transaction.begin(context.get(Register::RSP) as usize);
    scratch.replaced_stack = context.get(Register::RSP);
    context.fs_base = sys::segment_bases().0 as u64;
    context.budget.store(BUDGET, Ordering::Relaxed);
    let pc = AppAddr(section.checkpoint.return_address);
    let variant = if section.habits.is_dense(pc.0) { PAGED } else { CLEAN };
    let watch = (start::options().order == Order::Strict).then(|| quiet_mark(thread, engine)).flatten();
    let injected = start::options().inject_percent > 0 && plan_injection(thread);
    let mut outcome = speculate(thread, engine, Origin { pc, variant });
    thread.section.last_length = thread.section.last_length.wrapping_sub(thread.scratch.countdown as u32);
    outcome = match outcome {
        Ok(_) if injected => Err(Abort::Injected),
        Ok(resume) => finish(thread, engine).map(|()| thread.context.leave_to(resume)).map(|()| AppAddr(0)),
        Err(reason) => Err(explain(thread, engine, reason)),
    };
    if let (Err(Abort::Conflict), Some(position), Some(watch)) = (outcome, thread.section.changed, watch) {
        // Its own turn, if it drew one, is the only one that may have passed.
        if quiet_mark(thread, engine).is_some_and(|(turns, stamp)| {
            stamp == watch.1 && turns - watch.0 <= u64::from(!thread.transaction.is_read_only())
        }) {
            report::race(&thread.transaction, position);
        }
    }
    if outcome.is_ok() {
        thread.section.habits.committed(pc.0, variant == PAGED, &thread.transaction);
    }
    outcome.map(drop)
}

/// The turns taken and the first lock's stamp, if nobody is committing or holds the section's only lock.
#[cold]
fn quiet_mark(thread: &Thread, engine: &Engine) -> Option<(u64, u64)> {
    let [only] = thread.section.locks.all() else { return None };
    let turns = engine.order.quiet_turns()?;
    let mark = (turns, start::policy().stamp(only.lock.address));
    let unchanged = |mark: &(u64, u64)| {
        mark.1 == start::policy().stamp(only.lock.address) && engine.order.quiet_turns() == Some(turns)
    };
    Some(mark).filter(|_| only.stamped && !only.lock.looks_contended()).filter(unchanged)
}

/// Says whether this attempt is to be aborted, at a point within the length of the last one.
#[cold]
fn plan_injection(thread: &mut Thread) -> bool {
    let section = &mut thread.section;
    section.random =
        section.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(2 * thread.number as u64 + 0x9e37_79b9);
    let chosen = (section.random >> 48) % 100 < start::options().inject_percent.into();
    let point = (section.random >> 20) as u32 % (section.last_length.min(1 << 20) * 2 + 16);
    thread.scratch.countdown = if chosen { point as i32 } else { i32::MAX };
    section.last_length = thread.scratch.countdown as u32;
    chosen
}

#[inline]
fn finish(thread: &mut Thread, engine: &Engine) -> Result<(), Abort> {
    thread.transaction.drop_dead_frames(thread.context.get(Register::RSP) as usize);
    thread.section.can_fall_back = false;
    let outcome = Committer::new(thread, engine).commit();
    match outcome {
        Ok(()) => thread.section.ledger.settle(true),
        Err(_) => thread.section.can_fall_back = true,
    }
    outcome
}

/// Whatever a doomed attempt runs into, its real trouble is the conflict.
#[cold]
fn explain(thread: &mut Thread, engine: &Engine, reason: Abort) -> Abort {
    if matches!(reason, Abort::Conflict | Abort::LockBusy | Abort::Injected | Abort::Signal) {
        return reason;
    }
    AppMemory.reset();
    match Committer::new(thread, engine).check_consistent() {
        Err(cause @ (Abort::Conflict | Abort::LockBusy | Abort::LockUse)) => cause,
        _ => reason,
    }
}

/// Runs translated code up to the last unlock, and returns where that call returns to.
#[inline]
fn speculate(thread: &mut Thread, engine: &Engine, start: Origin) -> Result<AppAddr, Abort> {
    thread.context.resume_at(translation::get(engine, start)?);
    loop {
        thread.context.cursor = thread.transaction.reads.0.cursor() as u64;
        // SAFETY: `%gs` points at this thread's state, which `prepare` readied for this cache.
        let exit = unsafe { Context::run(core::ptr::from_mut(thread).cast()) };
        thread.transaction.reads.0.set_cursor(thread.context.cursor as usize);
        let pc = thread.context.address;
        match exit {
            Exit::Intercepted(variant, index) => {
                let (back, last) = intercepted(thread, engine, index).inspect_err(|_| thread.section.culprit = pc)?;
                if last {
                    return Ok(back);
                }
                let variant = if variant == CLEAN && !thread.transaction.writes.is_unused() { DIRTY } else { variant };
                let code = translation::get(engine, Origin { pc: back, variant })?;
                thread.context.resume_at(code);
            }
            Exit::Called(number) => HostCall::from_number(number).serve(thread, engine)?,
            Exit::Unlinked(variant, branch) => {
                // A doomed attempt must not fill the cache with translations of rubbish.
                if branch.is_none() && engine.cache.find(Cache::wanted(&thread.context, variant, branch)).is_none() {
                    Committer::new(thread, engine).check_consistent()?;
                }
                translation::link(engine, &mut thread.context, variant, branch)?;
            }
            Exit::Refused(hazard) => {
                thread.section.culprit = pc;
                return Err(refusal(hazard));
            }
            Exit::Faulted => {
                let (address, transaction) = (thread.signals.fault_address, &thread.transaction);
                let full = transaction.reads.0.overran_at(address) || transaction.writes.tape.overran_at(address);
                return Err(if full { Abort::LogFull } else { Abort::Fault });
            }
        }
        let budget = thread.context.budget.load(Ordering::Relaxed);
        if budget < 0 {
            renew_budget(thread, engine)?;
        } else {
            thread.context.budget.store(budget - 1, Ordering::Relaxed);
        }
    }
}

const fn refusal(hazard: Hazard) -> Abort {
    match hazard {
        Hazard::Unsupported => Abort::UnsupportedInstruction,
        Hazard::SystemCall => Abort::SystemCall,
        Hazard::Atomic => Abort::Atomic,
        Hazard::Fence => Abort::Fence,
        Hazard::Clock => Abort::ClockRead,
        Hazard::UnknownCode => Abort::DynamicCode,
    }
}

#[cold]
fn renew_budget(thread: &mut Thread, engine: &Engine) -> Result<(), Abort> {
    thread.context.budget.store(BUDGET, Ordering::Relaxed);
    thread.section.budgets_spent += 1;
    if thread.signals.is_waiting() {
        return Err(Abort::Signal);
    }
    if thread.section.budgets_spent > BUDGETS {
        return Err(Abort::StepBudget);
    }
    // Checking after 1, 2, 4... budgets ends a doomed loop soon, and costs a long section little.
    if thread.section.budgets_spent.is_power_of_two() {
        Committer::new(thread, engine).check_consistent()
    } else {
        Ok(())
    }
}

/// Does what the hooked function would have, and returns from it. The flag marks the last unlock.
#[inline]
fn intercepted(thread: &mut Thread, engine: &Engine, index: u32) -> Result<(AppAddr, bool), Abort> {
    let hook = hooks::get(index);
    let arguments = [0, 1, 2].map(|argument| thread.context.get(ARGUMENTS[argument]));
    let (result, last) = match hook.role() {
        Role::Release(family) => (0, thread.section.locks.release(family, locks::address_in(family, hook, arguments))?),
        Role::Acquire { .. } => (nest(thread, Lock::asked_of(index, arguments).ok_or(Abort::LockUse)?)?, false),
        Role::Allocate(kind) => (allocation::call(thread, engine, kind, hook, arguments)?, false),
        Role::Wait(_) => return Err(Abort::ConditionWait),
        Role::Serve(Service::Loader) => return Err(Abort::DynamicCode),
        Role::Serve(_) => return Err(Abort::SystemCall),
    };
    let stack = thread.context.get(Register::RSP);
    let back = thread.transaction.load(stack as usize, 8, &AppMemory)?;
    thread.context.set(Register::RSP, stack + 8);
    thread.context.set(Register::RAX, result);
    Ok((AppAddr(back), last))
}

/// Elides a further lock. Whether it is free matters only at the commit.
fn nest(thread: &mut Thread, lock: Lock) -> Result<u64, Abort> {
    let transaction = &mut thread.transaction;
    let possible = lock.is_plain()
        && !AppMemory.faulted()
        && lock.can_try()
        && !transaction.private.touches(&lock.bytes())
        && lock.has_valid_deadline(|word| transaction.load(word, 8, &AppMemory))
        && lock.has_known_layout();
    possible.then_some(()).ok_or(Abort::LockUse)?;
    let result = thread.section.locks.acquire(lock, transaction.reads.position())?;
    if !lock.looks_free() {
        // Its holder may have begun before holders of this lock were told to stamp.
        thread.section.epoch = None;
    }
    Ok(result)
}
