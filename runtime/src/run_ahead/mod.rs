//! Running a section ahead of its lock, only to bring its data into this core's cache.
//!
//! The run is thrown away, and the section then runs natively under its real lock, which it holds for much less time.
//! Nothing that the run computes is used, so it needs no log and no validation, may drop any store, and may stop
//! anywhere. All that it must not do is change the application's memory or call the kernel.
//!
//! Its stores go to a *scratch area* or nowhere. The area holds a copy of the top of the stack, on which the run
//! works, and the blocks that it allocates.

mod sandbox;

pub use sandbox::Sandbox;

use crate::barriers::Variant;
use crate::checkpoint::{ARGUMENTS, Checkpoint, PRESERVED};
use crate::engine::Engine;
use crate::guarded::AppMemory;
use crate::lock_kinds::{Kind, Verb};
use crate::locks::Lock;
use crate::report::LockLog;
use crate::thread::Thread;
use crate::{hooks, lessons, modules, translation};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use iced_x86::Register;
use sle_abi::catalogue::{Allocation, Patience, Role};
use sle_dbt::{AppAddr, Cache, Context, Exit, Origin, StringKind, StringOp};
use sle_stm::memory::{Memory, span, within};

/// The scratch area is blocks, the stack, and the copy of the callers' frames, in that order.
const HEAP_BYTES: usize = 64 * 1024;
const STACK_BYTES: usize = 128 * 1024;
const FRAME_BYTES: usize = 768;
/// Frames that reach beyond the copy find rubbish here.
const SPARE_BYTES: usize = 8 * 1024;
/// A lock's wrappers keep their callers' registers in this many words.
const SAVED_WORDS: usize = 12;
/// A run stops after this many loop iterations and indirect branches.
const BUDGET: i32 = 1 << 14;
/// Rubbish could lead a run anywhere, so runs leave the rest of the cache to elision.
const MOST_TRACES: usize = 24 * 1024;
/// How often a thread waits briefly for the lock afterwards, before it waits in the ordinary way.
const WAITS: u32 = 3;

/// Whether sections of `lock` can be run ahead, and the lock then be taken without queueing.
pub fn suits(lock: Lock) -> bool {
    lock.hook().site.at == 0 && lock.try_function() != 0 && lock.has_known_layout() && lock.is_plain()
}

/// Runs the section at the checkpoint ahead. If its lock can then be had soon, sets the context to return from the
/// call, and says so.
#[inline(never)]
pub fn run(thread: &mut Thread, engine: &Engine) -> bool {
    let Checkpoint { return_address: site, stack_pointer, .. } = thread.section.checkpoint;
    let lock = thread.section.checkpoint.lock();
    AppMemory.reset();
    // Looking at a familiar lock would take its cache line from the holder.
    let is_familiar = core::mem::take(&mut thread.section.ran_ahead_of) == lock.address;
    let is_wanted = is_familiar || (suits(lock) && !lock.is_held_by(thread.id()) && !AppMemory.faulted());
    if !is_wanted || lock.kind.patience != Patience::Endless || lock.try_function() == 0 {
        return false;
    }
    if thread.signals.ready(thread.signal_stack(), stack_pointer) {
        warm_cache(thread, engine, lock);
        LockLog::of(lock, site, thread.number).ran_ahead();
    }
    AppMemory.reset();
    for _ in 0..WAITS {
        AppMemory.prefetch(lock.address as usize);
        if !lock.is_plain() || lock.is_held_by(thread.id()) || AppMemory.faulted() || thread.signals.is_waiting() {
            return false;
        }
        if lock.await_free()
            && let Some(result) = lock.try_as_asked().filter(|&result| lock.was_taken(result))
        {
            thread.section.ran_ahead_of = lock.address;
            thread.section.checkpoint.return_into(&mut thread.context, result);
            thread.context.leave_to(AppAddr(site));
            return true;
        }
    }
    false
}

/// How a run ended.
#[derive(PartialEq, Eq)]
enum End {
    /// At the last unlock, or at something that it may not do.
    Stopped,
    /// In a fault or an endless loop, as the stores that it dropped may cause.
    Astray,
}

/// One run.
struct Run<'a> {
    thread: &'a mut Thread,
    engine: &'a Engine,
    /// The part of the scratch area that no block has yet.
    heap: Range<usize>,
    locks_held: u32,
}

#[inline(always)]
fn warm_cache(thread: &mut Thread, engine: &Engine, lock: Lock) {
    thread.prepare(engine);
    // The read log is idle meanwhile.
    let area = span(thread.logs().0.expose_provenance(), HEAP_BYTES + STACK_BYTES + FRAME_BYTES + SPARE_BYTES);
    let Thread { section, transaction, context, scratch, .. } = thread;
    let site = section.checkpoint.return_address;
    transaction.private.set_stack(area.clone());
    section.checkpoint.return_into(context, lock.success(1));
    if !move_to_copy_of_stack(context, area.start + HEAP_BYTES + STACK_BYTES) {
        return;
    }
    let allowance = section.habits.stores_to_drop(site);
    scratch.countdown = allowance;
    context.budget.store(BUDGET, Relaxed);
    let end = Run { thread, engine, heap: span(area.start, HEAP_BYTES), locks_held: 1 }.follow(AppAddr(site));
    if end == End::Astray && !thread.signals.is_waiting() {
        thread.section.habits.went_astray(site, allowance - thread.scratch.countdown);
    }
    thread.section.checkpoint.restore_sse_control();
}

/// Copies the callers' frames to about `place`, and points the registers that led to them at the copy.
#[inline(always)]
fn move_to_copy_of_stack(context: &mut Context, place: usize) -> bool {
    let stack = context.get(Register::RSP);
    // Frames keep their alignment.
    let (first, misalignment) = (stack & !63, stack as usize % 64);
    // SAFETY: the bytes are in the scratch area, which is this thread's own and aligned.
    let copy = unsafe { core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(place), FRAME_BYTES) };
    if !AppMemory.copy(first as usize, copy) {
        return false;
    }
    let moved = |word: u64| match word.wrapping_sub(first) {
        offset if offset < FRAME_BYTES as u64 => place as u64 + offset,
        _ => word,
    };
    for word in &mut copy[misalignment..].as_chunks_mut().0[..SAVED_WORDS] {
        *word = moved(u64::from_le_bytes(*word)).to_le_bytes();
    }
    for register in PRESERVED {
        context.set(register, moved(context.get(register)));
    }
    context.set(Register::RSP, moved(stack));
    true
}

impl Run<'_> {
    #[inline(always)]
    fn follow(&mut self, start: AppAddr) -> End {
        let mut goes_on = self.go_to(start);
        while goes_on.is_some() {
            // SAFETY: `%gs` points at this thread's state, which `prepare` readied for this cache.
            goes_on = match unsafe { Context::run(core::ptr::from_mut(self.thread).cast()) } {
                Exit::Intercepted(_, index) => self.act_out_call(index),
                Exit::Unlinked(variant, branch) => self.link(variant, branch),
                Exit::Called(sandbox::STOP) | Exit::Refused(_) => None,
                Exit::Called(sandbox::BUDGET_SPENT) | Exit::Faulted => return End::Astray,
                Exit::Called(number) => self.act_out_string(sandbox::string_of(number)),
            };
            // A loop through the host is charged like any other.
            let budget = &self.thread.context.budget;
            if budget.load(Relaxed) <= 0 {
                return End::Astray;
            }
            budget.store(budget.load(Relaxed) - 1, Relaxed);
        }
        End::Stopped
    }

    /// Whether `origin` has been translated, or may be now.
    #[inline(never)]
    fn may_enter(&self, origin: Origin) -> bool {
        lessons::warm_up(self.engine);
        self.engine.cache.find(origin).is_some()
            || (self.engine.cache.fragments() < MOST_TRACES && modules::code_after(origin.pc.0 as usize) > 0)
    }

    #[inline(always)]
    fn go_to(&mut self, pc: AppAddr) -> Option<()> {
        let origin = Variant::Ahead.at(pc);
        let is_known = self.thread.section.entries.find(origin).is_some();
        if !is_known && !self.may_enter(origin) {
            return None;
        }
        translation::resume_at(self.thread, self.engine, origin).ok()
    }

    #[inline(never)]
    fn link(&mut self, variant: u8, branch: Option<u32>) -> Option<()> {
        if !self.may_enter(Cache::wanted(&self.thread.context, variant, branch)) {
            return None;
        }
        translation::link(self.thread, self.engine, variant, branch).ok()
    }

    /// Returns from the hooked function with this index as if it had succeeded.
    #[inline(always)]
    fn act_out_call(&mut self, index: u32) -> Option<()> {
        let hook = hooks::get(index);
        let arguments = ARGUMENTS.map(|register| self.thread.context.get(register));
        let result = match (Kind::of(hook).verb, hook.role()) {
            (Verb::Release, _) if self.locks_held == 1 => return None,
            (Verb::Release, _) => {
                self.locks_held -= 1;
                0
            }
            (Verb::Acquire, _) => {
                self.locks_held += 1;
                Lock::named_by(index, arguments).success(1)
            }
            (_, Role::Allocate(Allocation::Malloc)) => self.allocate(arguments[0])? as u64,
            (_, Role::Allocate(Allocation::Calloc)) => {
                let size = arguments[0].checked_mul(arguments[1])?;
                let block = self.allocate(size)?;
                self.scratch(block, size as usize)?.fill(0);
                block as u64
            }
            (_, Role::Allocate(Allocation::Free)) => 0,
            _ => return None,
        };
        let stack = self.thread.context.get(Register::RSP);
        let back = u64::from_le_bytes(*self.scratch(stack as usize, 8)?.first_chunk()?);
        self.thread.context.set(Register::RSP, stack + 8);
        self.thread.context.set(Register::RAX, result);
        self.go_to(AppAddr(back))
    }

    fn allocate(&mut self, size: u64) -> Option<usize> {
        let (block, size) = (self.heap.start, (size as usize).checked_next_multiple_of(16)?);
        self.heap.start = block.checked_add(size).filter(|&end| end <= self.heap.end)?;
        Some(block)
    }

    /// These bytes, if they lie in the scratch area.
    fn scratch(&mut self, address: usize, size: usize) -> Option<&mut [u8]> {
        if !within(&span(address, size), &self.thread.transaction.private.stack()) {
            return None;
        }
        // SAFETY: the area is this thread's own, and translated code is not running.
        Some(unsafe { core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(address), size) })
    }

    /// Runs a `movs` or a `stos` if it writes to the scratch area, and otherwise only steps its registers.
    #[inline(never)]
    fn act_out_string(&mut self, StringOp { kind, size, repeat }: StringOp) -> Option<()> {
        let context = &mut self.thread.context;
        let count = if repeat.is_some() { context.get(Register::RCX) } else { 1 };
        let bytes = count.checked_mul(size as u64)?;
        let [source, destination, pattern] = [Register::RSI, Register::RDI, Register::RAX].map(|r| context.get(r));
        context.set(Register::RDI, destination.wrapping_add(bytes));
        if kind == StringKind::Move {
            context.set(Register::RSI, source.wrapping_add(bytes));
        }
        if repeat.is_some() {
            context.set(Register::RCX, 0);
        }
        match self.scratch(destination as usize, bytes as usize) {
            Some(place) if kind == StringKind::Move => AppMemory.copy(source as usize, place).then_some(()),
            Some(place) => {
                place
                    .chunks_exact_mut(size)
                    .for_each(|element| element.copy_from_slice(&pattern.to_le_bytes()[..size]));
                Some(())
            }
            None => Some(()),
        }
    }
}
