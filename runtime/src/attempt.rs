//! One speculative run of a section, from its checkpoint to its commit or its abort.

use crate::barriers::Variant;
use crate::checkpoint::ARGUMENTS;
use crate::commit::Committer;
use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::habits::LONG_LOG;
use crate::host_calls::HostCall;
use crate::lock_kinds::{Kind, Verb};
use crate::lock_set::Elided;
use crate::locks::Lock;
use crate::races::Watch;
use crate::thread::Thread;
use crate::{allocation, hooks, injection, sites, start, translation};
use core::sync::atomic::{Ordering, fence};
use iced_x86::Register;
use sle_abi::catalogue::{Role, Service};
use sle_abi::sites::RED_ZONE;
use sle_dbt::{AppAddr, Cache, Context, Exit, Hazard, Origin};
use sle_stm::abort::Abort;
use sle_stm::memory::Memory;
use sle_stm::order::Order;
use sle_stm::transaction::Transaction;

/// An attempt is checked for consistency after this many loop iterations and indirect branches,
const BUDGET: i32 = 1 << 14;
/// and given up after this many such checks.
const BUDGETS: u32 = 256;

/// Runs the section at the thread's checkpoint, and commits it or leaves the logs to be dropped.
#[inline(never)]
pub fn run(thread: &mut Thread, engine: &Engine, lock: Lock) -> Result<(), Abort> {
    AppMemory.reset();
    thread.prepare(engine);
    let Thread { section, transaction, context, .. } = thread;
    let epoch = start::policy().epoch();
    if core::mem::replace(&mut section.epoch, epoch) != epoch {
        transaction.pages.forget_kept();
    }
    let result = section.locks.begin(lock)?;
    section.checkpoint.return_into(context, result);
    let free_stack =
        if section.start.is_in_use { section.start.pass(lock.hook, context) } else { context.get(Register::RSP) };
    begin(thread, free_stack);
    // Seeing the lock free, after seeing that it is stamped, rules out a holder that is not.
    if !lock.await_free() {
        return Err(Abort::LockBusy);
    }
    let site = thread.section.checkpoint.return_address;
    if thread.section.reservations.are_made_for(site) {
        thread.section.reservations.make(&mut thread.section.blocks);
    }
    let variant = if lock.kind.shared && begins_unlogged(thread, lock) {
        Variant::UnloggedDirty
    } else if thread.section.habits.uses_copies(site) {
        Variant::Paged
    } else {
        Variant::Clean
    };
    let watch = Watch::start(thread, engine);
    let injected = start::options().inject_percent > 0 && injection::plan(thread);
    let outcome = match speculate(thread, engine, variant.at(AppAddr(site))) {
        Ok(_) if injected => Err((Abort::Injected, 0)),
        Ok(resume) => finish::<false>(thread, engine, resume).map_err(|reason| (reason, 1)),
        Err(reason) => Err((explain(thread, engine, reason), 0)),
    };
    if let (Err((Abort::Conflict, own_turns)), Some(watch)) = (outcome, watch) {
        watch.judge_conflict(thread, engine, own_turns);
    }
    outcome.map_err(|(reason, _)| reason)?;
    let Thread { section, transaction, .. } = thread;
    match variant {
        Variant::Paged => section.habits.used_copies(site),
        _ => section.habits.used_log(site, &transaction.reads, transaction.private.has_blocks()),
    }
    Ok(())
}

/// The same for a call that [repeats](crate::repeats) one. Only the commit looks at the lock, whose cache line is
/// often somebody else's.
#[inline(always)]
pub fn run_again(thread: &mut Thread, engine: &Engine, elided: Elided) -> Result<(), Abort> {
    AppMemory.reset();
    let Thread { section, context, .. } = thread;
    section.locks.begin_again(elided);
    section.checkpoint.return_into(context, 0);
    let (site, free_stack) = (section.checkpoint.return_address, context.get(Register::RSP));
    begin(thread, free_stack);
    let is_unlogged = elided.lock.kind.shared && begins_unlogged(thread, elided.lock);
    let variant = if is_unlogged { Variant::UnloggedDirty } else { Variant::Clean };
    match speculate(thread, engine, variant.at(AppAddr(site))) {
        Ok(resume) if thread.section.locks.all().len() == 1 => finish::<true>(thread, engine, resume)?,
        Ok(resume) => finish_any(thread, engine, resume)?,
        Err(reason) => return Err(explain(thread, engine, reason)),
    }
    if thread.transaction.reads.position() >= LONG_LOG {
        reconsider_copies(thread);
    }
    Ok(())
}

#[cold]
fn reconsider_copies(Thread { section, transaction, .. }: &mut Thread) {
    let site = section.checkpoint.return_address;
    section.habits.used_log(site, &transaction.reads, transaction.private.has_blocks());
    if section.habits.uses_copies(site) {
        section.repeats.forget(site);
    }
}

/// Starts an attempt from the state in the context, whose frames will lie below `free_stack`.
#[inline(always)]
fn begin(Thread { section, transaction, context, scratch, .. }: &mut Thread, free_stack: u64) {
    (section.changed, section.culprit, section.budgets_spent) = (None, 0, 0);
    (section.unlogged_since, section.consistent_at) = (None, None);
    transaction.begin(free_stack as usize);
    scratch.replaced_stack = context.get(Register::RSP);
    context.budget.store(BUDGET, Ordering::Relaxed);
}

/// Starts a reader of a rwlock without a read log, if it can do without, and says whether it did.
///
/// Readers overlap natively too, so each load may take effect when it is made. All that has to be shown is that no
/// writer came between, and writers advance the stamp whether they are elided or not.
#[inline(always)]
fn begins_unlogged(thread: &mut Thread, lock: Lock) -> bool {
    let Thread { section, transaction, .. } = thread;
    let is_possible = start::options().order == Order::Sla && section.epoch.is_some() && section.locks.first().stamped;
    if !is_possible || !section.habits.reads_unlogged(section.checkpoint.return_address) {
        return false;
    }
    // The loads are not repeated at the commit, so the lock call's fence has to come before them.
    fence(Ordering::SeqCst);
    let mut stamp = start::policy().stamp(lock.address);
    if !lock.looks_free() {
        lock.await_free();
        stamp = start::policy().stamp(lock.address);
        if !lock.looks_free() {
            return false;
        }
    }
    section.unlogged_since = Some(stamp);
    // A load of the lock itself would find it free. That one has to be logged, so that the commit refuses it.
    transaction.writes.watch(lock.bytes());
    true
}

/// Commits, and has the thread go on natively from `resume`. See [`Committer`] for `PLAIN`.
#[inline(always)]
fn finish<const PLAIN: bool>(thread: &mut Thread, engine: &Engine, resume: AppAddr) -> Result<(), Abort> {
    thread.section.can_fall_back = false;
    if let Err(reason) = Committer::<PLAIN>::of(thread, engine).commit() {
        thread.section.can_fall_back = true;
        return Err(reason);
    }
    thread.section.blocks.settle();
    thread.context.leave_to(resume);
    Ok(())
}

#[inline(never)]
fn finish_any(thread: &mut Thread, engine: &Engine, resume: AppAddr) -> Result<(), Abort> {
    finish::<false>(thread, engine, resume)
}

/// Whatever a doomed attempt runs into, its real trouble is the conflict.
#[cold]
fn explain(thread: &mut Thread, engine: &Engine, reason: Abort) -> Abort {
    if matches!(reason, Abort::Conflict | Abort::LockBusy | Abort::Injected | Abort::Signal) {
        return reason;
    }
    AppMemory.reset();
    match Committer::new(thread, engine).check_consistent() {
        Err(cause @ (Abort::Conflict | Abort::LockBusy | Abort::LockUse | Abort::AliasedMemory)) => cause,
        _ => reason,
    }
}

/// Runs translated code up to the last unlock, and returns where that call returns to.
#[inline(always)]
fn speculate(thread: &mut Thread, engine: &Engine, start: Origin) -> Result<AppAddr, Abort> {
    translation::resume_at(thread, engine, start)?;
    let exit = run_in_cache(thread);
    // Most sections leave the cache only to unlock.
    let Thread { section, context, transaction, .. } = thread;
    if let Exit::Intercepted(_, index) = exit
        && section.locks.is_ended_by(hooks::get(index), context.get(Register::RDI))
    {
        let back = return_from_call(context, transaction, 0)?;
        transaction.drop_dead_frames(context.get(Register::RSP) as usize);
        return Ok(back);
    }
    serve_exits(thread, engine, exit)
}

#[inline(always)]
fn run_in_cache(thread: &mut Thread) -> Exit {
    thread.context.cursor = thread.transaction.reads.0.cursor() as u64;
    // SAFETY: `%gs` points at this thread's state, which `prepare` readied for this cache.
    let exit = unsafe { Context::run(core::ptr::from_mut(thread).cast()) };
    thread.transaction.reads.0.set_cursor(thread.context.cursor as usize);
    exit
}

/// The rest of [`speculate`], from its first exit.
#[inline(never)]
fn serve_exits(thread: &mut Thread, engine: &Engine, mut exit: Exit) -> Result<AppAddr, Abort> {
    loop {
        let pc = thread.context.address;
        match exit {
            Exit::Intercepted(variant, index) => {
                let (back, last) = intercepted(thread, engine, index).inspect_err(|_| thread.section.culprit = pc)?;
                if last {
                    thread.transaction.drop_dead_frames(thread.context.get(Register::RSP) as usize);
                    return Ok(back);
                }
                let variant = Variant::from_number(variant);
                let variant = if thread.transaction.writes.is_unused() { variant } else { variant.after_store() };
                translation::resume_at(thread, engine, variant.at(back))?;
            }
            Exit::Called(number) => HostCall::from_number(number).serve(thread, engine)?,
            Exit::Unlinked(variant, branch) => {
                let wanted = Cache::wanted(&thread.context, variant, branch);
                // A doomed attempt must not fill the cache with translations of rubbish.
                if branch.is_none() && engine.cache.find(wanted).is_none() {
                    Committer::new(thread, engine).check_consistent()?;
                }
                translation::link(thread, engine, variant, branch)?;
            }
            Exit::Refused(hazard) => {
                thread.section.culprit = pc;
                if let Some(back) = at_site(thread, engine, pc, hazard)? {
                    return Ok(back);
                }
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
        exit = run_in_cache(thread);
    }
}

/// Acts out the instruction at `pc` if it is a described lock's. Returns where the thread goes on if that
/// ends the section.
#[inline(never)]
fn at_site(thread: &mut Thread, engine: &Engine, pc: u64, hazard: Hazard) -> Result<Option<AppAddr>, Abort> {
    let (lock, next) = sites::meet(thread, sites::index_at(pc).ok_or(refusal(hazard))?)?;
    if lock.kind.verb == Verb::Acquire {
        nest(thread, lock)?;
    } else if thread.section.locks.release(lock, &thread.transaction.writes)? {
        thread.transaction.drop_dead_frames((thread.context.get(Register::RSP) - RED_ZONE) as usize);
        thread.section.culprit = 0;
        return Ok(Some(next));
    }
    // The exit does not say which variant it came from, and this one can see whatever has been stored.
    let variant = if thread.transaction.pages.is_empty() { Variant::Dirty } else { Variant::Paged };
    translation::resume_at(thread, engine, variant.at(next))?;
    thread.section.culprit = 0;
    Ok(None)
}

/// Why an attempt that meets `hazard` ends.
pub const fn refusal(hazard: Hazard) -> Abort {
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
#[inline(always)]
fn intercepted(thread: &mut Thread, engine: &Engine, index: u32) -> Result<(AppAddr, bool), Abort> {
    let hook = hooks::get(index);
    let arguments = |thread: &Thread| ARGUMENTS.map(|register| thread.context.get(register));
    let (result, last) = match Kind::of(hook).verb {
        Verb::Release => {
            let lock = Lock::named_by(index, arguments(thread));
            (0, thread.section.locks.release(lock, &thread.transaction.writes)?)
        }
        Verb::Acquire => (nest(thread, Lock::named_by(index, arguments(thread)))?, false),
        Verb::Other => match hook.role() {
            Role::Allocate(kind) => (allocation::call(thread, engine, kind, index, arguments(thread))?, false),
            Role::Wait(_) => return Err(Abort::ConditionWait),
            Role::Serve(Service::Loader) => return Err(Abort::DynamicCode),
            _ => return Err(Abort::SystemCall),
        },
    };
    Ok((return_from_call(&mut thread.context, &mut thread.transaction, result)?, last))
}

/// Returns `result` from the function at whose entry the attempt has left the cache, and says where to.
#[inline(always)]
fn return_from_call(context: &mut Context, transaction: &mut Transaction, result: u64) -> Result<AppAddr, Abort> {
    let stack = context.get(Register::RSP);
    let back = transaction.load_from_stack(stack as usize, &AppMemory)?;
    context.set(Register::RSP, stack + 8);
    context.set(Register::RAX, result);
    Ok(AppAddr(back))
}

/// Elides a further lock. Whether it is free matters only at the commit.
#[inline(never)]
fn nest(thread: &mut Thread, lock: Lock) -> Result<u64, Abort> {
    let transaction = &mut thread.transaction;
    // Without a log, nothing would show that the reads under this lock still hold.
    let possible = thread.section.unlogged_since.is_none()
        && lock.is_plain()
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
