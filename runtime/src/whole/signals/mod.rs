//! Signals in a whole program. The application's handlers see only its own state, and run from the cache.
//!
//! Our handler runs on a stack of ours. If the thread is between two of the application's instructions,
//! the handler builds the frame that the kernel would have, and sends the thread to the application's
//! handler. Otherwise the signal *waits*, with all others blocked. In the cache the thread is
//! single-stepped to the next such point, and from the host it comes back by a trap.
//!
//! The real mask is the application's whenever nothing is waiting, so calls that use it need no care.

mod actions;
mod alternate;
mod arrival;
mod delivery;

pub use actions::{change_action, forget_handlers, hand_back, hold_actions, take_over, with_inherited_actions};
pub use delivery::return_from_handler;

use super::calls::{PutOff, SystemCall};
use super::threads::Thread;
use crate::frames::{FAULTS, Info, bit};
use crate::mutex::Mutex;
use crate::sys;
use alloc::sync::Arc;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, Ordering};
use linux_raw_sys::general as linux;

/// Where a thread's state says whether something is waiting.
pub const WAITING: usize = offset_of!(Thread, signals.waiting);

/// Why a thread is on its way to our handler with the application's exact state.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    /// To have a signal delivered.
    #[default]
    Deliver,
    /// To run one instruction where it is.
    Step,
    /// It is running that instruction.
    Stepping,
    /// To go back to native code for good.
    Leave,
}

/// One thread's signal state. Our handler may interrupt the host's use of it, and then changes nothing
/// that the host reads without having seen `waiting` first.
#[derive(Default)]
pub struct Signals {
    waiting: AtomicBool,
    purpose: Purpose,
    /// While something waits: the signal, and the application's mask.
    info: Info,
    mask: u64,
    /// The mask of a call such as `sigsuspend` that the signal has ended.
    call_mask: Option<u64>,
    /// Signals that could not be blocked meanwhile, by their numbers.
    others: [Option<Info>; linux::SIGSEGV as usize + 1],
    /// Whether the application has set the trap flag itself.
    traced: bool,
    interruptions: delivery::Interruptions,
    pub alternate: alternate::Alternate,
    own_actions: Option<Arc<Mutex<actions::Table>>>,
}

impl Signals {
    fn actions(&self) -> &Mutex<actions::Table> {
        self.own_actions.as_deref().unwrap_or(&actions::PROCESS)
    }

    fn is_waiting(&self) -> bool {
        self.waiting.load(Ordering::Acquire)
    }

    /// The real mask while something waits.
    fn held_mask(&self) -> u64 {
        (!FAULTS | self.mask) & !bit(linux::SIGTRAP)
    }

    /// For a new thread that shares its parent's memory.
    pub fn inherit(&mut self, parent: &Self, shares_actions: bool, keeps_stack: bool) {
        let copy = || Some(Arc::new(Mutex::new(parent.actions().lock().clone())));
        self.own_actions = if shares_actions { parent.own_actions.clone() } else { copy() };
        if keeps_stack {
            self.alternate = parent.alternate;
        }
    }

    /// A system call has been interrupted, perhaps under a mask of its own.
    pub fn interrupted_under(&mut self, mask: impl FnOnce() -> Option<u64>) {
        if self.is_waiting() {
            self.call_mask = mask();
        }
    }
}

/// Blocks every signal on the way to making `call`, and returns the application's mask.
pub fn block_all(call: &SystemCall) -> Result<u64, PutOff> {
    try_block_all().ok_or(call.put_off())
}

fn try_block_all() -> Option<u64> {
    let (all, mut old) = (!0u64, 0u64);
    let arguments = [linux::SIG_SETMASK as usize, sys::input(&all), sys::output(&mut old), 8, 0, 0];
    let call = SystemCall { rax: linux::__NR_rt_sigprocmask.into(), arguments: arguments.map(|word| word as u64) };
    call.make().ok().map(|_| old)
}

/// Has the thread go to our handler in place of its next entry. A signal that is waiting comes first,
/// and the thread will then ask again.
pub fn ask(thread: &mut Thread, purpose: Purpose) {
    if let Some(mask) = try_block_all() {
        (thread.signals.mask, thread.signals.purpose) = (mask, purpose);
        thread.signals.waiting.store(true, Ordering::Release);
        thread.context.trap_on_entry(true);
        sys::change_mask(linux::SIG_SETMASK, thread.signals.held_mask());
    }
}

/// Sends a thread that is at a system call back to native code, unless a signal is waiting. A way
/// through our handler would make the kernel forget how much of a sleep is left.
pub fn leave_at_call(thread: &mut Thread) -> bool {
    let Some(mask) = try_block_all() else { return false };
    super::analysis::chosen().thread_ended(thread);
    crate::frames::Stack::exchange(Some(&thread.signals.alternate.real()));
    thread.context.depart_at_system_call();
    sys::change_mask(linux::SIG_SETMASK, mask);
    true
}
