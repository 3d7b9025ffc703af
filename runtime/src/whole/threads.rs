//! Each thread's state. `%gs` points at it, and it is handed on when the thread has ended.

use super::functions::Watches;
use super::signals::Signals;
use super::{analysis, on_exit};
use crate::frames::Stack;
use crate::mutex::{Guard, Mutex};
use crate::sys;
use alloc::vec::Vec;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use iced_x86::MemoryOperand;
use sle_dbt::whole::Context;
use sle_dbt::{AppAddr, Origin};
use sle_stm::memory::PAGE;

const STACK_BYTES: usize = 128 * 1024;
/// No application's alternate stack has this size, which is how a handler knows ours.
const SIGNAL_STACK_BYTES: usize = STACK_BYTES - 1237;
/// The two stacks and the state.
const BLOCK_BYTES: usize = 2 * STACK_BYTES + size_of::<Thread>().next_multiple_of(PAGE);
/// The most threads whose blocks are mapped at once.
const BATCH: usize = 32;
/// How many words each thread has for the analysis.
pub const SLOTS: usize = 32;

/// All zeroes is a valid value.
#[repr(C)]
pub struct Thread {
    /// The application's registers. First, since translated code expects it at `%gs`.
    pub context: Context,
    /// The analysis's own, which its code reaches with [`Self::slot`].
    pub slots: [u64; SLOTS],
    pub(super) shared: Shared,
    /// The generation of the cache that the context knows addresses in.
    pub(super) generation: u32,
    /// The kernel's `struct rseq`, or zero.
    pub(super) sequence_area: u64,
    /// Whether its parent waits for it, as with `vfork`, and then frees this state.
    pub(super) is_awaited: bool,
    pub(super) watches: Watches,
    pub(super) signals: Signals,
}

/// The part of a thread's state that other threads use.
pub(super) struct Shared {
    pub in_use: AtomicBool,
    /// Whether the thread may be running code in the cache, or may hold the address of some.
    pub in_cache: AtomicBool,
    pub process: AtomicU32,
    pub id: AtomicU32,
}

/// The address of every state, in use or not.
static STATES: Mutex<Vec<usize>> = Mutex::new(Vec::new());

fn shared(state: usize) -> &'static Shared {
    // SAFETY: states stay mapped, and this part holds atomics only.
    unsafe { &*core::ptr::with_exposed_provenance(state + offset_of!(Thread, shared)) }
}

/// Whether any thread is in the cache. A process that shared our memory may have been killed there.
pub(super) fn any_in_cache() -> bool {
    let is_inside = |thread: &Shared| {
        thread.in_cache.load(Ordering::SeqCst)
            && sys::signal_thread(thread.process.load(Ordering::Relaxed), thread.id.load(Ordering::Relaxed), 0)
    };
    STATES.lock().iter().map(|&state| shared(state)).any(is_inside)
}

/// Keeps the list whole across a fork.
pub(super) struct Held(Guard<'static, Vec<usize>>);

impl Held {
    pub fn new() -> Self {
        Self(STATES.lock())
    }

    /// In the child, frees the states of the threads that are not in it.
    pub fn keep_only(&self, survivor: &Thread) {
        for other in self.0.iter().filter(|&&state| state != survivor.address()).map(|&state| shared(state)) {
            other.in_cache.store(false, Ordering::Relaxed);
            other.in_use.store(false, Ordering::Relaxed);
        }
    }
}

/// State for a thread that is about to exist, unless there is no memory.
pub(super) fn claim() -> Option<&'static mut Thread> {
    let mut states = STATES.lock();
    let is_free = |state: &usize| !shared(*state).in_use.load(Ordering::Acquire);
    let state = states.iter().copied().find(is_free).or_else(|| {
        let count = states.len().clamp(1, BATCH);
        states.try_reserve(count).ok()?;
        let first = sys::allocate(count * BLOCK_BYTES)? + 2 * STACK_BYTES;
        states.extend((0..count).map(|block| first + block * BLOCK_BYTES));
        Some(first)
    })?;
    shared(state).in_use.store(true, Ordering::Relaxed);
    // SAFETY: the state is valid, and now this caller's alone.
    let thread = unsafe { &mut *core::ptr::with_exposed_provenance_mut::<Thread>(state) };
    thread.context.prepare(on_exit, state);
    (thread.slots, thread.sequence_area, thread.is_awaited) = ([0; SLOTS], 0, false);
    (thread.watches, thread.signals) = (Watches::default(), Signals::default());
    Some(thread)
}

/// Gives state to this thread, which is running natively and is to go on at `pc`.
pub(super) fn adopt(pc: AppAddr) -> Option<&'static mut Thread> {
    let thread = claim()?;
    thread.context.set_target(Origin { pc, variant: 0 });
    thread.context.gs_base = sys::segment_bases().1 as u64;
    thread.signals.alternate.adopt(Stack::exchange(None)?);
    thread.begin();
    Some(thread)
}

impl Thread {
    /// How emitted code names `slots[index]`.
    pub fn slot(index: usize) -> MemoryOperand {
        assert!(index < SLOTS);
        sle_dbt::asm::field(offset_of!(Self, slots) + index * size_of::<u64>())
    }

    /// The kernel's id for the thread.
    pub fn id(&self) -> u32 {
        self.shared.id.load(Ordering::Relaxed)
    }

    pub(super) fn address(&self) -> usize {
        sys::input(self)
    }

    /// The thread whose alternate stack this is, if it is one of ours.
    pub(super) fn owning(stack: &Stack) -> Option<*mut Self> {
        (stack.size == SIGNAL_STACK_BYTES as u64)
            .then(|| core::ptr::with_exposed_provenance_mut(stack.start as usize + 2 * STACK_BYTES))
    }

    /// The stack that our signal handler runs on.
    pub(super) fn signal_stack(&self) -> Stack {
        Stack { start: (self.address() - 2 * STACK_BYTES) as u64, flags: 0, size: SIGNAL_STACK_BYTES as u64 }
    }

    pub(super) fn identify(&self) {
        self.shared.process.store(sys::process_id(), Ordering::Relaxed);
        self.shared.id.store(sys::thread_id(), Ordering::Relaxed);
    }

    /// The thread's own first steps, with its signals blocked.
    pub(super) fn begin(&mut self) {
        self.identify();
        Stack::exchange(Some(&self.signal_stack()));
        analysis::chosen().thread_started(self);
    }

    /// Lets a flush go ahead without the thread.
    pub(super) fn leave_cache(&self) {
        if self.sequence_area != 0 {
            // The kernel must not find a descriptor that has since been overwritten.
            let descriptor = core::ptr::with_exposed_provenance_mut::<u64>(self.sequence_area as usize + 8);
            // SAFETY: the kernel itself writes to the area whenever the thread is scheduled.
            unsafe { descriptor.write_volatile(0) };
        }
        self.shared.in_cache.store(false, Ordering::Release);
    }

    /// Frees the state of a thread that no longer runs in our memory.
    pub(super) fn release(&mut self) {
        analysis::chosen().thread_ended(self);
        self.shared.in_cache.store(false, Ordering::Release);
        self.shared.in_use.store(false, Ordering::Release);
    }
}
