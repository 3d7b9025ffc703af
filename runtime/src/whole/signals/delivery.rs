//! Entering the application's handler as the kernel would, and returning from it.

use super::actions::{self, Action};
use super::arrival::{TRAP_FLAG, go_on};
use crate::frames::{Frame, Info, RED_ZONE, bit};
use crate::whole::analysis::{self, Kept};
use crate::whole::calls::{Outcome, SystemCall};
use crate::whole::threads::Thread;
use crate::whole::{function_at, user};
use core::mem::offset_of;
use iced_x86::Register;
use linux_raw_sys::general as linux;
use sle_dbt::{AppAddr, CacheAddr, Origin};

const DIRECTION_FLAG: u64 = 1 << 10;
const RESUME_FLAG: u64 = 1 << 16;

/// Where the application is.
#[derive(Clone, Copy, Default)]
pub struct State {
    pub origin: Origin,
    /// The place in the cache, and how often the cache had changed by then.
    pub place: Option<(CacheAddr, u64)>,
}

impl State {
    pub fn at(origin: Origin) -> Self {
        Self { origin, place: None }
    }
}

/// What a handler that is running has interrupted.
#[derive(Clone, Copy, Default)]
struct Interruption {
    /// The address of its frame.
    frame: u64,
    state: State,
    kept: Kept,
}

/// The latest ones, the innermost first.
#[derive(Default)]
pub struct Interruptions([Interruption; 4]);

impl Interruptions {
    fn note(&mut self, interruption: Interruption) {
        self.0.rotate_right(1);
        self.0[0] = interruption;
    }

    /// The one with the frame at `frame`, if that still leads back to it now that it says `pc`.
    fn recall(&mut self, frame: u64, pc: AppAddr) -> Option<Interruption> {
        let index = self.0.iter().position(|interruption| interruption.frame == frame)?;
        let interruption = core::mem::take(&mut self.0[index]);
        self.0[index..].rotate_left(1);
        Some(interruption).filter(|interruption| interruption.state.origin.pc == pc)
    }
}

/// Leaves to the kernel a signal for which the application has no handler, or has one that a fault cannot use.
pub fn without_handler(info: &Info, action: &Action, is_blocked: bool) {
    let is_forced = info.is_fault() || (info.signal == linux::SIGTRAP && info.code > 0);
    if is_forced || !action.ignores() || is_blocked {
        if is_forced || info.signal == linux::SIGTRAP {
            actions::step_aside(info.signal);
        }
        info.send_again();
    }
}

/// Makes `frame`, which holds the application's registers and mask, lead into its handler.
pub fn deliver(thread: &mut Thread, frame: &mut Frame, mut info: Info, state: State) {
    let (signal, mask) = (info.signal, thread.signals.call_mask.take().unwrap_or(frame.mask));
    let kept = analysis::chosen().signal_arrived(thread, signal, state.origin.pc);
    let is_blocked = info.code > 0 && mask & bit(signal) != 0 && (info.is_fault() || signal == linux::SIGTRAP);
    let action = thread.signals.actions().lock().take(signal);
    if !action.has_handler() || is_blocked {
        without_handler(&info, &action, is_blocked);
        frame.mask &= !(u64::from(is_blocked) << (signal - 1));
        return go_on(thread, frame, state);
    }
    let names_instruction = matches!(signal, linux::SIGILL | linux::SIGFPE | linux::SIGTRAP | linux::SIGSYS);
    if names_instruction && info.code > 0 && info.code != linux::SI_KERNEL as i32 {
        info.address = state.origin.pc.0 as usize;
    }
    let Some(at) = push_frame(thread, frame, &info, &action, state.origin.pc) else {
        if signal == linux::SIGSEGV {
            without_handler(&info, &Action::default(), true);
            actions::step_aside(signal);
            return go_on(thread, frame, state);
        }
        return deliver(thread, frame, Info::forced(linux::SIGSEGV), state);
    };
    thread.signals.interruptions.note(Interruption { frame: at, state, kept });
    thread.signals.alternate.disarm();
    (frame.rdi, frame.rsi, frame.rdx) = (signal.into(), at + offset_of!(Frame, info) as u64, at + 8);
    (frame.rsp, frame.rax, frame.mask) = (at, 0, mask | action.blocks(signal));
    frame.flags &= !(TRAP_FLAG | DIRECTION_FLAG | RESUME_FLAG);
    // With none to restore, the kernel resets the floating-point state, as it does for a handler.
    frame.floating_point = 0;
    go_on(thread, frame, State::at(function_at(AppAddr(action.handler), thread)));
}

/// Copies the frame to where the kernel would have put it, and returns that address if there is room.
fn push_frame(thread: &Thread, frame: &Frame, info: &Info, action: &Action, pc: AppAddr) -> Option<u64> {
    let (alternate, below) = (&thread.signals.alternate, frame.rsp.wrapping_sub(RED_ZONE));
    let stack = alternate.real();
    let switches = action.has(linux::SA_ONSTACK) && stack.size != 0 && !alternate.is_in_use(below);
    let top = if switches { stack.start.wrapping_add(stack.size) } else { below };
    // SAFETY: the kernel made the frame.
    let state = unsafe { frame.floating_point_state() };
    let state_at = top.checked_sub(state.len() as u64)? & !63;
    let at = (state_at.checked_sub(size_of::<Frame>() as u64)? & !15).checked_sub(8)?;
    let overflows = (switches || alternate.is_in_use(frame.rsp)) && !stack.holds(at);
    (action.has(linux::SA_RESTORER) && !overflows).then_some(())?;
    let mut copy = *frame;
    (copy.restorer, copy.stack, copy.rip, copy.info) = (action.restorer, stack, pc.0, *info);
    (copy.floating_point, copy.old_mask) = (state_at as usize, frame.mask);
    user::write(state_at, state).and_then(|()| user::write(at, &copy)).map(|()| at)
}

/// `rt_sigreturn`. The kernel does the restoring, from a copy of the frame that leads into the cache.
pub fn return_from_handler(thread: &mut Thread, call: &SystemCall) -> Outcome {
    super::block_all(call)?;
    let at = thread.context.get(Register::RSP).wrapping_sub(8);
    // SAFETY: a frame is plain numbers.
    let Some(mut frame) = (unsafe { user::read::<Frame>(at) }) else {
        actions::step_aside(linux::SIGSEGV);
        Info::forced(linux::SIGSEGV).send_again();
        crate::sys::change_mask(linux::SIG_UNBLOCK, bit(linux::SIGSEGV));
        return Ok(0);
    };
    let _ = thread.signals.alternate.set(frame.stack, frame.rsp);
    let elsewhere = State::at(Origin { pc: AppAddr(frame.rip), ..thread.context.target() });
    let interruption = thread.signals.interruptions.recall(at, elsewhere.origin.pc);
    let state = interruption.map_or(elsewhere, |Interruption { state, kept, .. }| {
        analysis::chosen().handler_returned(thread, kept);
        state
    });
    thread.signals.traced = false;
    thread.context.trap_on_entry(false);
    go_on(thread, &mut frame, state);
    // SAFETY: the frame is the application's own, but for where it leads.
    unsafe { Frame::restore(&frame) }
}
