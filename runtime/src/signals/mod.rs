//! Signals. The application's handlers only ever run on the application's own state.
//!
//! Once a process speculates, our handler stands in front of each of the application's, and also
//! catches the four fault signals. A fault in an attempt aborts it. Any other signal that finds a
//! thread in the runtime or the cache waits until the thread is back in its own code.
//!
//! A doomed attempt must be able to fault, and the kernel must not put a frame on a stack whose
//! dead-looking part may yet be rolled back to. So a thread that speculates gets the fault signals
//! unblocked and an alternate stack. Both are put back before the application can look.

mod actions;
mod delivery;

pub use actions::{change_action, hand_back, take_over};

use crate::frames::{FAULTS, Stack};
use crate::{mappings, sys, thread};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use linux_raw_sys::general as linux;
use sle_abi::attach::CREATION_DEPTH;
use sle_abi::frames::{CONTEXT_WORDS, is_signal_context};

const _: () = assert!(FAULTS == sle_abi::attach::BORROWED_SIGNALS);
/// An application's alternate stack must have room for the kernel's frame and our handler.
const SMALLEST_STACK: u64 = 8192;

/// One thread's signal state. Its handler may interrupt any use of it. All zeroes is the default.
#[derive(Default)]
pub struct ThreadSignals {
    /// Whether the fault signals are known to be unblocked, and an alternate stack to be in place.
    mask_ready: AtomicBool,
    stack_ready: AtomicBool,
    /// The fault signals that are unblocked although the application blocked them.
    borrowed: AtomicU64,
    /// Whether none may be borrowed just now.
    handing_on_mask: AtomicBool,
    /// The code of a `pthread_create` that may have been under way when the frontend attached.
    creation: (AtomicU64, AtomicU64),
    /// While a handler may be running: the stack pointer and the mask that it will return to.
    interrupted: (AtomicU64, AtomicU64),
    /// Whether a signal is waiting in `deferred` for the thread to leave the runtime.
    waiting: AtomicBool,
    deferred: delivery::Deferred,
    /// Where the last fault in the cache happened, and the address that it was about.
    pub fault_instruction: u64,
    pub fault_address: usize,
}

impl ThreadSignals {
    /// Whether a signal has been put off.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.waiting.load(Relaxed)
    }

    /// Makes it safe to run from the cache, if it can be. The thread is inside the runtime.
    #[inline]
    pub fn ready(&self, our_stack: Range<usize>, stack_pointer: u64) -> bool {
        self.is_ready() || self.get_ready(our_stack, stack_pointer)
    }

    /// Whether it is safe already.
    #[inline(always)]
    pub fn is_ready(&self) -> bool {
        self.mask_ready.load(Relaxed) && self.stack_ready.load(Relaxed)
    }

    #[cold]
    fn get_ready(&self, our_stack: Range<usize>, stack_pointer: u64) -> bool {
        // With everything blocked, no signal can be put off half-way through.
        let mask = sys::change_mask(linux::SIG_SETMASK, !0);
        let (interrupted_stack, interrupted_mask) =
            (self.interrupted.0.load(Relaxed), self.interrupted.1.load(Relaxed));
        // A handler's return would change the mask behind our back.
        let in_handler = stack_pointer < interrupted_stack && mask != interrupted_mask;
        let may_unblock =
            mask & FAULTS == 0 || !(self.handing_on_mask.load(Relaxed) || self.is_creating(stack_pointer));
        // Nor is every handler known: one may have started before the engine, or this thread's state.
        let will_last = core::cell::LazyCell::new(|| !has_frame_above(stack_pointer));
        let ready = may_unblock
            && !in_handler
            && !self.is_waiting()
            && (mask & FAULTS == 0 || *will_last)
            && (self.stack_ready.load(Relaxed) || Self::provide_stack(our_stack, || *will_last));
        if ready {
            self.interrupted.0.store(0, Relaxed);
            self.borrowed.fetch_or(mask & FAULTS, Relaxed);
            self.mask_ready.store(true, Relaxed);
            self.stack_ready.store(true, Relaxed);
        }
        sys::change_mask(linux::SIG_SETMASK, if ready { mask & !FAULTS } else { mask });
        ready
    }

    /// Whether the lock call may come from that `pthread_create`. Once one does not, none will.
    fn is_creating(&self, stack_pointer: u64) -> bool {
        let code = self.creation.0.load(Relaxed)..self.creation.1.load(Relaxed);
        // Every signal is blocked, so only the kernel can read what may be past the end of the stack.
        let mut words = [0; CREATION_DEPTH as usize / 8];
        let creating =
            !code.is_empty() && sys::read_words(stack_pointer, &mut words).iter().any(|word| code.contains(word));
        if !creating {
            self.creation.1.store(0, Relaxed);
        }
        creating
    }

    /// Even a thread that has a stack of its own must be outside any handler, whose return would
    /// undo what it has just been found to have.
    fn provide_stack(ours: Range<usize>, will_last: impl FnOnce() -> bool) -> bool {
        let Some(present) = Stack::exchange(None) else { return false };
        if present.flags & linux::SS_DISABLE == 0 {
            return present.flags == 0 && present.size >= SMALLEST_STACK && will_last();
        }
        let ours = Stack { start: ours.start as u64, flags: 0, size: ours.len() as u64 };
        will_last() && Stack::exchange(Some(&ours)).is_some()
    }
}

/// Whether the stack holds a signal frame, returning through which would put back the mask and the
/// alternate stack that the thread had before. Every signal is blocked, so only the kernel can look.
fn has_frame_above(stack_pointer: u64) -> bool {
    const CHUNK_WORDS: usize = 1024;
    /// How much is searched of a stack whose end cannot be told.
    const DEEPEST: u64 = 1 << 20;
    let (start, mut chunk) = (stack_pointer & !7, [0; CHUNK_WORDS + CONTEXT_WORDS]);
    // A thread's control block lies at the top of its stack.
    let depth = (sys::segment_bases().0 as u64).wrapping_sub(start).min(DEEPEST);
    for at in (start..start + depth).step_by(8 * CHUNK_WORDS) {
        let wanted = chunk.len().min((start + depth - at) as usize / 8);
        let words = sys::read_words(at, &mut chunk[..wanted]);
        if (0..words.len()).any(|index| is_signal_context(at + 8 * index as u64, &words[index..])) {
            return true;
        }
        if words.len() < wanted {
            break;
        }
    }
    false
}

/// This thread's signal state and our alternate stack for it, if it is running application code.
fn outside_runtime() -> Option<(&'static ThreadSignals, Range<usize>)> {
    // SAFETY: the state is this thread's own, and nothing else is using it while it is outside.
    let thread = unsafe { &*thread::current()? };
    (thread.context.inside.load(Relaxed) == 0).then(|| (&thread.signals, thread.signal_stack()))
}

/// Gives the thread the mask that the application believes it has, which is about to matter.
pub fn settle_mask() {
    if let Some((signals, _)) = outside_runtime() {
        signals.mask_ready.store(false, Relaxed);
        if signals.borrowed.load(Relaxed) != 0 {
            sys::change_mask(linux::SIG_BLOCK, signals.borrowed.load(Relaxed));
            signals.borrowed.store(0, Relaxed);
        }
    }
}

/// Runs `create`, which takes locks of its own before it hands the mask on to a new thread.
pub fn with_true_mask<T>(create: impl FnOnce() -> T) -> T {
    thread::current().or_else(thread::claim);
    let mark =
        |handing_on: bool| outside_runtime().map(|(signals, _)| signals.handing_on_mask.store(handing_on, Relaxed));
    mark(true);
    settle_mask();
    let outcome = create();
    mark(false);
    outcome
}

/// Takes our alternate stack away, since the application is about to ask for or set its own.
pub fn settle_stack() {
    if let Some((signals, ours)) = outside_runtime() {
        signals.stack_ready.store(false, Relaxed);
        remove_stack_if(|start| start == ours.start);
    }
}

fn remove_stack_if(is_ours: impl FnOnce(usize) -> bool) {
    if Stack::exchange(None).is_some_and(|present| is_ours(present.start as usize)) {
        Stack::exchange(Some(&Stack::NONE));
    }
}

/// Does what [`with_true_mask`] would have, for a call to the function at `code` that began unseen.
pub fn mind_creation(code: Range<u64>) {
    thread::claim();
    if let Some((signals, _)) = outside_runtime() {
        signals.creation.0.store(code.start, Relaxed);
        signals.creation.1.store(code.end, Relaxed);
    }
}

/// Takes our alternate stack away for good, and returns the signals that were borrowed.
pub fn leave_thread() -> u64 {
    remove_stack_if(mappings::contain);
    outside_runtime().map_or(0, |(signals, _)| {
        signals.mask_ready.store(false, Relaxed);
        signals.stack_ready.store(false, Relaxed);
        signals.borrowed.load(Relaxed)
    })
}
