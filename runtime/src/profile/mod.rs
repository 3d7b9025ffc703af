//! `sle-run profile`: every lock call is timed, and some sections are traced, under the real locks.
//!
//! The hooks here run on the application's stack with its signals in force. A handler that takes a
//! lock while the thread is in the middle of one goes unrecorded. No borrow of the thread's state is
//! kept across a call that can block.

mod books;
mod express;
mod footprint;
mod phases;
mod tallies;
mod tool;
mod tracing;

pub use express::PASSES;
pub use tool::Tracer;
pub use tracing::run;

use crate::engine::PROCESS;
use crate::entry::{Call, Next};
use crate::lock_kinds::{Kind, Verb};
use crate::locks::Lock;
use crate::thread::{self, Thread};
use crate::{hooks, start, sys};
use books::{Books, Waiting};
use core::sync::atomic::{AtomicBool, Ordering, compiler_fence};
use sle_abi::catalogue::{Allocation, Family, Patience, Role};
use sle_abi::recording::{Block, Recording};
use sle_abi::setup::{Hook, RETURNED};
use sle_stm::memory::Memory;

/// One thread's part in a profile. All zeroes is a valid value.
pub struct Profiler {
    busy: AtomicBool,
    books: Books,
    trace: tracing::Trace,
    /// A described lock's instruction may fail and leave the waiting to the program. If the flag is set, this is such a wait.
    turned_away: (bool, Waiting),
}

/// Runs `work` on this thread's state, unless that is in use or cannot be had.
#[inline(always)]
fn with_thread<T>(work: impl FnOnce(&mut Thread, &'static Recording) -> T) -> Option<T> {
    let (thread, recording) = (thread::current().or_else(thread::claim)?, start::recording()?);
    // SAFETY: the state is this thread's own, and the two flags say whether it is in use.
    unsafe {
        if (*thread).context.inside.load(Ordering::Relaxed) != 0 || (*thread).profiler.busy.load(Ordering::Relaxed) {
            return None;
        }
        (*thread).profiler.busy.store(true, Ordering::Relaxed);
        compiler_fence(Ordering::SeqCst);
        let id = (*thread).id();
        let outcome = (*thread).profiler.books.open(recording, id).then(|| work(&mut *thread, recording));
        compiler_fence(Ordering::SeqCst);
        (*thread).profiler.busy.store(false, Ordering::Relaxed);
        outcome
    }
}

/// Decides what a call to a hooked function does. `index` may have [`RETURNED`] in it.
#[inline(never)]
pub fn hear(call: &Call, index: u32) -> Next {
    let hook = hooks::get(index);
    let lock = || Lock::named_by(index, call.first_three());
    match Kind::of(hook).verb {
        Verb::Acquire => acquire(call, lock()),
        Verb::Release => release(call, lock()),
        Verb::Other => match hook.role() {
            Role::Wait(_) if index & RETURNED != 0 => {
                with_thread(|thread, recording| thread.profiler.books.wake(recording));
                Next::Return(call.arguments[0])
            }
            Role::Wait(_) => {
                let sleep = |thread: &mut Thread, recording| thread.profiler.books.sleep(recording, call);
                with_thread(sleep).map_or(Next::Original, |()| Next::Watched)
            }
            Role::Allocate(kind) => Next::Return(allocate(kind, hook, call.first_three(), call.stack_pointer())),
            Role::Serve(service) => crate::services::serve(service, call, hook),
            _ => Next::Original,
        },
    }
}

/// What came of taking a lock without waiting.
enum Try {
    /// The call is over, with this result.
    Done(u64),
    Busy,
    /// It cannot be tried, and only the time that the call takes will tell.
    Unknown,
}

/// Trying first tells exactly which calls have to wait.
#[inline(always)]
fn try_first(lock: &Lock) -> Try {
    // A call with a bad deadline may fail even though the lock is free.
    let tries_alike = lock.has_valid_deadline(|word| Ok(crate::guarded::AppMemory.load(word, 8)));
    match lock.kind.patience {
        Patience::Try => Try::Done(lock.take()),
        _ if tries_alike && lock.try_function() != 0 => lock.try_as_asked().map_or(Try::Busy, Try::Done),
        _ if lock.looks_free() => Try::Unknown,
        _ => Try::Busy,
    }
}

#[inline(always)]
fn acquire(call: &Call, lock: Lock) -> Next {
    let first_step = with_thread(|thread, recording| {
        if let Some(waiting) = still_waiting(thread, recording, lock.address) {
            return Some(Err(waiting));
        }
        let tally = thread.profiler.books.arrive(recording, &lock, call)?;
        Some(match try_first(&lock) {
            Try::Done(result) => Ok(acquired(thread, recording, (call, &lock), tally, result)),
            unsure => {
                let (buffer, _) = thread.logs();
                Err(thread.profiler.books.begin_wait(
                    recording,
                    (call, &lock),
                    tally,
                    matches!(unsure, Try::Busy),
                    buffer,
                ))
            }
        })
    });
    match first_step.flatten() {
        Some(Ok(next)) => next,
        Some(Err(waiting)) => wait_for(call, &lock, &waiting),
        None => {
            start::recording().inspect(|recording| _ = recording.missed.fetch_add(1, Ordering::Relaxed));
            Next::Original
        }
    }
}

/// The wait that the thread is in the middle of, if it is for this lock. Any other has been given up.
#[inline(always)]
fn still_waiting(thread: &mut Thread, recording: &Recording, lock: u64) -> Option<Waiting> {
    let waiting = core::mem::take(&mut thread.profiler.turned_away.0).then_some(thread.profiler.turned_away.1)?;
    if waiting.lock != lock {
        thread.profiler.books.end_wait(recording, &waiting, false);
    }
    Some(waiting).filter(|waiting| waiting.lock == lock)
}

#[inline(never)]
fn wait_for(call: &Call, lock: &Lock, waiting: &Waiting) -> Next {
    let result = lock.take();
    let end_wait = |thread: &mut Thread, recording| {
        if matches!(lock.kind.family, Family::Word | Family::Byte) && !lock.is_held_after(result) {
            thread.profiler.turned_away = (true, *waiting);
            return Next::Return(result);
        }
        thread.profiler.books.end_wait(recording, waiting, lock.is_held_after(result));
        acquired(thread, recording, (call, lock), waiting.tally, result)
    };
    with_thread(end_wait).unwrap_or(Next::Return(result))
}

#[inline(always)]
fn acquired(
    thread: &mut Thread,
    recording: &Recording,
    (call, lock): (&Call, &Lock),
    tally: usize,
    result: u64,
) -> Next {
    if lock.is_held_after(result) {
        let wanted = thread.profiler.books.hold(recording, (call, lock), tally);
        if wanted && !thread.profiler.trace.awaits(call) {
            return tracing::begin(thread, recording, call, (lock.address, tally), result);
        }
    } else {
        recording.tallies[tally].failures.add(1);
    }
    if thread.profiler.trace.awaits(call) { tracing::resume(thread, call, result) } else { Next::Return(result) }
}

#[inline(always)]
fn release(call: &Call, lock: Lock) -> Next {
    let released = with_thread(|thread, recording| {
        // It may have got the lock by an instruction that the description lacks.
        if let Some(waiting) = still_waiting(thread, recording, lock.address) {
            thread.profiler.books.end_wait(recording, &waiting, true);
        }
        thread.profiler.books.release(recording, lock.address);
        if thread.profiler.trace.awaits(call) { tracing::resume(thread, call, lock.take()) } else { Next::Original }
    });
    released.unwrap_or(Next::Original)
}

/// Calls an allocator as the application did with its stack pointer at `stack`, and notes the block.
fn allocate(kind: Allocation, hook: &Hook, arguments: [u64; 3], stack: u64) -> u64 {
    let (result, block) = crate::allocation::call_natively(kind, hook, arguments);
    let word = |address: u64| crate::guarded::AppMemory.load(address as usize, 8);
    if let Some((recording, block)) = start::recording().zip(block) {
        // The stack may end with the page, and a fault here would be the application's.
        let near = |at: u64| if (at ^ stack) < sle_stm::memory::PAGE as u64 { word(at) } else { 0 };
        let stack = core::array::from_fn(|i| near(stack + 8 * i as u64));
        recording.blocks.note(Block { address: block.start, size: block.end - block.start, time: sys::now(), stack });
    }
    result
}

/// Has the process start afresh, since there is about to be a new recording.
pub fn forget_recording() {
    PROCESS.space.store(0, Ordering::Relaxed);
    PROCESS.passes.iter().for_each(|pass| pass.store(0, Ordering::Relaxed));
}

/// The number of this process's address space in the recording. A forked child gets its own.
fn space(recording: &Recording) -> u64 {
    let number = |known: u64| (known == 0).then(|| recording.spaces.fetch_add(1, Ordering::Relaxed) + 1);
    let _ = PROCESS.space.fetch_update(Ordering::Relaxed, Ordering::Relaxed, number);
    PROCESS.space.load(Ordering::Relaxed)
}

/// Where the stack that `pointer` is in is taken to end. A thread's control block lies at the top of
/// its stack, and the first thread's stack lies above everything.
fn stack_end(pointer: u64) -> u64 {
    const DEEPEST: u64 = 16 << 20;
    const COROUTINE: u64 = 64 << 10;
    match sys::segment_bases().0 as u64 {
        block if block.wrapping_sub(pointer) < DEEPEST => block,
        block if block < pointer => pointer + DEEPEST,
        _ => pointer + COROUTINE,
    }
}
