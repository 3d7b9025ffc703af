//! Following one execution of a section in the code cache, under its real lock.
//!
//! A thread traces one section at a time. At each lock call within it the thread goes on natively, and
//! that call's hook brings it back. Wherever else the cache cannot go on, the trace ends.

use super::footprint::Footprint;
use super::tool::{Deed, Entry, STRING};
use super::{phases, stack_end};
use crate::checkpoint::ARGUMENTS;
use crate::engine::Engine;
use crate::entry::{self, Call, Next};
use crate::frames::RED_ZONE;
use crate::guarded::AppMemory;
use crate::locks::Lock;
use crate::thread::Thread;
use crate::{attempt, hooks, in_place, modules, start, sys};
use iced_x86::Register;
use sle_abi::catalogue::{Role, Service};
use sle_abi::recording::{Event, Recording};
use sle_dbt::{AppAddr, Exit, StringKind, StringOp};
use sle_stm::abort::Abort;
use sle_stm::memory::{Memory, PAGE};

/// A section is followed for this many logged accesses.
const LONGEST: u64 = 1 << 18;

/// The trace that a thread is making. All zeroes is none.
pub struct Trace {
    lock: u64,
    tally: usize,
    /// The stack pointer and the return address of the lock call that is to bring the thread back.
    awaited: (u64, u64),
    /// When the thread last set out for the cache.
    left_at: u64,
    stack_end: u64,
    logged: u64,
    loads: u64,
    stores: u64,
    words: usize,
    /// One more than the first [`Abort`] that the section met, and where.
    obstacle: (u64, u64),
}

/// Why a thread stopped following.
enum Stop {
    /// For a lock call within the section.
    Pause,
    /// At the section's end.
    End,
    /// Before its end, at something that elision could not pass either, or else for no fault of its own.
    Short(Option<Abort>),
}

impl Trace {
    /// Whether the thread is tracing, and left the cache only for this call.
    #[inline(always)]
    pub fn awaits(&self, call: &Call) -> bool {
        self.awaited == (call.stack_pointer(), call.return_address)
    }

    fn meet(&mut self, reason: u8, pc: u64) {
        if self.obstacle.0 == 0 {
            self.obstacle = (u64::from(reason) + 1, pc);
        }
    }

    /// Adds an access that was made with the stack pointer at `stack`, unless there is no room.
    fn touch(&mut self, footprint: &mut Footprint, entry: (u64, u64, Deed, u64), stack: u64) -> Option<()> {
        let (address, size, deed, pc) = entry;
        if size == 0 || (stack.saturating_sub(RED_ZONE)..self.stack_end).contains(&address) {
            return Some(());
        }
        let operations = if size > 64 { size.div_ceil(8) } else { 1 };
        self.loads += if deed == Deed::Write { 0 } else { operations };
        self.stores += if deed == Deed::Read { 0 } else { operations };
        footprint.add(&mut self.words, address..address.saturating_add(size), deed, pc)
    }
}

fn footprint(thread: &Thread) -> &'static mut Footprint {
    // SAFETY: a profile has no other use for the write log, and callers hold one reference at a time.
    unsafe { &mut *thread.logs().1.cast() }
}

/// Starts tracing the section of `(lock, tally)`, whose lock call returns `result`.
#[inline(never)]
pub fn begin(
    thread: &mut Thread,
    recording: &Recording,
    call: &Call,
    (lock, tally): (u64, usize),
    result: u64,
) -> Next {
    if thread.profiler.books.lane(recording).is_none_or(|lane| lane.is_backed_up()) {
        return Next::Return(result);
    }
    phases::count_trace(recording, &recording.tallies[tally]);
    footprint(thread).clear(thread.profiler.trace.words);
    let stack_end = stack_end(call.stack_pointer());
    let (awaited, obstacle) = Default::default();
    thread.profiler.trace =
        Trace { lock, tally, awaited, left_at: 0, stack_end, logged: 0, loads: 0, stores: 0, words: 0, obstacle };
    resume(thread, call, result)
}

/// Goes on in the cache after `call` has returned `result`.
#[inline(never)]
pub fn resume(thread: &mut Thread, call: &Call, result: u64) -> Next {
    (thread.profiler.trace.awaited, thread.profiler.trace.left_at) = ((0, 0), sys::now());
    if entry::engine().is_none() {
        return Next::Return(result);
    }
    let next = entry::go_inside(thread, call, 0);
    thread.section.checkpoint.return_into(&mut thread.context, result);
    next
}

/// Follows the section from the checkpoint, and sets the context to go on natively.
#[inline(never)]
pub fn run(thread: &mut Thread, engine: &Engine) {
    let (mut pc, mut stop) = (AppAddr(thread.section.checkpoint.return_address), Stop::Short(None));
    if thread.signals.ready(thread.signal_stack(), thread.section.checkpoint.stack_pointer) {
        AppMemory.reset();
        thread.prepare(engine);
        thread.context.cursor = thread.logs().0.addr() as u64;
        stop = follow(thread, engine, &mut pc);
    }
    thread.context.leave_to(pc);
    let Some(recording) = start::recording() else { return };
    let stop = if digest(thread).is_some() { stop } else { Stop::Short(Some(Abort::LogFull)) };
    let (stack, trace) = (thread.context.get(Register::RSP), &mut thread.profiler.trace);
    match stop {
        Stop::Pause => trace.awaited = (stack, AppMemory.load(stack as usize, 8)),
        Stop::End => send(thread, recording, true),
        Stop::Short(reason) => {
            reason.inspect(|&reason| trace.meet(reason as u8, pc.0));
            send(thread, recording, reason.is_some());
        }
    }
    thread.profiler.books.disturb(recording, sys::now().saturating_sub(thread.profiler.trace.left_at));
}

fn send(thread: &Thread, recording: &Recording, conclusive: bool) {
    let Trace { tally, loads, stores, words, obstacle, .. } = thread.profiler.trace;
    let head = [tally as u64, sys::now(), conclusive.into(), loads, stores, obstacle.0, obstacle.1];
    if let Some(lane) = thread.profiler.books.lane(recording) {
        lane.send(Event::Trace, &head, footprint(thread).words(words));
    }
}

/// Moves the log into the footprint, unless that has no room.
fn digest(thread: &mut Thread) -> Option<()> {
    let (log, footprint) = (thread.logs().0, footprint(thread));
    let end = core::mem::replace(&mut thread.context.cursor, log.addr() as u64) as usize;
    // SAFETY: translated code has written whole entries up to the cursor.
    let entries = unsafe {
        core::slice::from_raw_parts(log.cast::<Entry>(), end.saturating_sub(log.addr()) / size_of::<Entry>())
    };
    let trace = &mut thread.profiler.trace;
    trace.logged += entries.len() as u64;
    entries.iter().try_for_each(|entry| match entry.deed() {
        Deed::Obstacle => {
            trace.meet(entry.size(), entry.pc());
            Some(())
        }
        deed => trace.touch(footprint, (entry.address, entry.size().into(), deed, entry.pc()), entry.stack_pointer),
    })
}

/// Adds the string instruction that is about to run. A search counts as its first element.
fn digest_string(thread: &mut Thread, StringOp { kind, size, repeat }: StringOp) -> Option<()> {
    digest(thread)?;
    let (footprint, context, trace) = (footprint(thread), &thread.context, &mut thread.profiler.trace);
    let copies = matches!(kind, StringKind::Move | StringKind::Store);
    let bytes = if copies && repeat.is_some() { context.get(Register::RCX) } else { 1 }.saturating_mul(size as u64);
    let mut touch = |pointer: Register, deed: Deed| {
        trace.touch(footprint, (context.get(pointer), bytes, deed, context.address), context.get(Register::RSP))
    };
    if !matches!(kind, StringKind::Store | StringKind::Scan) {
        touch(Register::RSI, Deed::Read)?;
    }
    if kind == StringKind::Load {
        Some(())
    } else {
        touch(Register::RDI, if copies { Deed::Write } else { Deed::Read })
    }
}

/// Runs from `pc`, and leaves there where to go on natively.
fn follow(thread: &mut Thread, engine: &Engine, pc: &mut AppAddr) -> Stop {
    let mut enters = true;
    loop {
        if thread.profiler.trace.logged > LONGEST
            || (core::mem::take(&mut enters) && !in_place::enter(thread, engine, *pc))
        {
            return Stop::Short(None);
        }
        let Some(exit) = in_place::run(thread, engine, pc) else { return Stop::Short(None) };
        match exit {
            Exit::Unlinked(..) => return Stop::Short(None),
            Exit::Called(number) => {
                if number >= STRING && digest_string(thread, StringOp::unpack(number as u8)).is_none() {
                    return Stop::Short(Some(Abort::LogFull));
                }
            }
            Exit::Intercepted(_, index) => match intercepted(thread, index) {
                Ok(back) => (*pc, enters) = (back, true),
                Err(stop) => return stop,
            },
            // Lazy binding saves registers in a way that cannot be translated, but happens only once.
            Exit::Refused(_) if modules::is_loader(pc.0 as usize) => return Stop::Short(None),
            Exit::Refused(hazard) => return Stop::Short(Some(attempt::refusal(hazard))),
            Exit::Faulted => {
                let (log, fault) = (thread.logs().0, thread.signals.fault_address);
                // Any other fault happens again natively, where the application can see it.
                if fault.wrapping_sub(log.addr() + 8 * log.len()) >= PAGE {
                    return Stop::Short(Some(Abort::Fault));
                }
                if digest(thread).is_none() {
                    return Stop::Short(Some(Abort::LogFull));
                }
                enters = true;
            }
        }
    }
}

/// Calls an allocator untraced, as elision does, and returns from it. Any other hook stops the trace.
fn intercepted(thread: &mut Thread, index: u32) -> Result<AppAddr, Stop> {
    let (hook, context) = (hooks::get(index), &mut thread.context);
    let (arguments, stack) = (ARGUMENTS.map(|register| context.get(register)), context.get(Register::RSP));
    let (subject, books) = (thread.profiler.trace.lock, &thread.profiler.books);
    Err(match hook.role() {
        Role::Allocate(kind) => {
            context.set(Register::RAX, super::allocate(kind, hook, arguments, stack));
            context.set(Register::RSP, stack + 8);
            return Ok(AppAddr(AppMemory.load(stack as usize, 8)));
        }
        Role::Release(_) if Lock::named_by(index, arguments).address == subject && books.is_last_hold(subject) => {
            Stop::End
        }
        Role::Release(_) | Role::Acquire { .. } => Stop::Pause,
        Role::Wait(_) => Stop::Short(Some(Abort::ConditionWait)),
        Role::Serve(Service::Loader) => Stop::Short(Some(Abort::DynamicCode)),
        Role::Serve(_) | Role::Order(_) => Stop::Short(Some(Abort::SystemCall)),
    })
}
