//! The signal actions that the application believes it has.
//!
//! The kernel has our handler in place of each of the application's, and always for `SIGTRAP`. Every
//! other default or ignored signal is left to the kernel.

use super::arrival::on_signal;
use crate::frames::{bit, restorer};
use crate::mutex::Mutex;
use crate::sys;
use crate::whole::calls::{Outcome, SystemCall, failure};
use crate::whole::threads::Thread;
use crate::whole::user;
use linux_raw_sys::errno::{EFAULT, EINVAL};
use linux_raw_sys::general as linux;

const SIGNALS: u32 = 64;
const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;
/// The flags that the kernel has to act on for our handler too.
const MIRRORED: u32 = linux::SA_RESTART | linux::SA_NOCLDSTOP | linux::SA_NOCLDWAIT;
const OURS: u32 = linux::SA_SIGINFO | linux::SA_ONSTACK | linux::SA_RESTORER;
/// The flags that the kernel keeps.
const KNOWN: u32 = MIRRORED | OURS | linux::SA_NODEFER | linux::SA_RESETHAND | linux::SA_EXPOSE_TAGBITS;

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Action {
    pub handler: u64,
    flags: u64,
    pub restorer: u64,
    mask: u64,
}

impl Action {
    const DEFAULT: Self = Self { handler: DEFAULT, flags: 0, restorer: 0, mask: 0 };

    pub fn has_handler(&self) -> bool {
        self.handler > IGNORE
    }

    pub fn ignores(&self) -> bool {
        self.handler == IGNORE
    }

    pub fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    /// What its handler adds to the mask.
    pub fn blocks(&self, signal: u32) -> u64 {
        self.mask | if self.has(linux::SA_NODEFER) { 0 } else { bit(signal) }
    }
}

fn exchange(signal: u32, new: Option<&Action>) -> Result<Action, u32> {
    let mut old = Action::DEFAULT;
    // SAFETY: both structures are whole.
    unsafe {
        sys::call(linux::__NR_rt_sigaction, [signal as usize, new.map_or(0, sys::input), sys::output(&mut old), 8])
    }?;
    Ok(old)
}

/// The actions that our handler stands in front of.
#[derive(Clone)]
pub struct Table([Option<Action>; SIGNALS as usize]);

/// The table of every thread, except in a child that shares our memory and not our handlers.
pub static PROCESS: Mutex<Table> = Mutex::new(Table([None; _]));

impl Table {
    pub fn get(&self, signal: u32) -> Result<Action, u32> {
        self.0[signal as usize - 1].map_or_else(|| exchange(signal, None), Ok)
    }

    fn set(&mut self, signal: u32, action: Action) -> Result<(), u32> {
        let ours = Action {
            handler: on_signal as *const () as u64,
            flags: u64::from(OURS)
                | if action.has_handler() { action.flags & u64::from(MIRRORED) } else { linux::SA_RESTART.into() },
            restorer: restorer as *const () as u64,
            mask: !0,
        };
        let stands_in = action.has_handler() || signal == linux::SIGTRAP;
        exchange(signal, Some(if stands_in { &ours } else { &action }))?;
        let mask = action.mask & !(bit(linux::SIGKILL) | bit(linux::SIGSTOP));
        self.0[signal as usize - 1] =
            stands_in.then_some(Action { flags: action.flags & u64::from(KNOWN), mask, ..action });
        Ok(())
    }

    /// The action for a signal that is being delivered.
    pub fn take(&mut self, signal: u32) -> Action {
        let action = self.get(signal).unwrap_or_default();
        if action.has_handler() && action.has(linux::SA_RESETHAND) {
            let _ = self.set(signal, Action { handler: DEFAULT, ..action });
        }
        action
    }
}

/// Leaves the signal to the kernel, which will end the process with it.
pub fn step_aside(signal: u32) {
    let _ = exchange(signal, Some(&Action::DEFAULT));
}

/// Stands in front of the handlers that the process has so far.
pub fn take_over() {
    // A new program has none, and is spared the asking.
    let is_new = crate::start::setup().start.entry != 0;
    let mut table = PROCESS.lock();
    for signal in (1..=SIGNALS).filter(|&signal| !is_new || signal == linux::SIGTRAP) {
        if let Some(action) = table.get(signal).ok().filter(|action| action.has_handler() || signal == linux::SIGTRAP) {
            let _ = table.set(signal, action);
        }
    }
}

/// Gives the kernel the application's own actions, except those that native code has changed since.
pub fn hand_back() {
    for (signal, action) in (1..).zip(&PROCESS.lock().0) {
        if action.is_some() && exchange(signal, None).is_ok_and(|real| real.handler == on_signal as *const () as u64) {
            let _ = exchange(signal, action.as_ref());
        }
    }
}

/// `rt_sigaction`
pub fn change_action(thread: &Thread, call: &SystemCall) -> Outcome {
    let ([signal, new, old, mask_size, ..], mut table) = (call.arguments, thread.signals.actions().lock());
    let signal = signal as u32;
    if mask_size != 8 || !(1..=SIGNALS).contains(&signal) {
        return failure(EINVAL);
    }
    // A signal that has arrived gets the action that it arrived under.
    if thread.signals.is_waiting() {
        return Err(call.put_off());
    }
    let mut change = || {
        let present = table.get(signal)?;
        if new != 0 {
            // SAFETY: the structure is plain numbers.
            table.set(signal, unsafe { user::read(new) }.ok_or(EFAULT)?)?;
        }
        if old == 0 { Ok(()) } else { user::write(old, &present).ok_or(EFAULT) }
    };
    change().map_or_else(failure, |()| Ok(0))
}

/// In a child that was made with its handlers cleared.
pub fn forget_handlers(thread: &Thread) {
    let mut table = thread.signals.actions().lock();
    let ignored = table.get(linux::SIGTRAP).is_ok_and(|action| action.ignores());
    table.0 = [None; _];
    let _ = table.set(linux::SIGTRAP, Action { handler: if ignored { IGNORE } else { DEFAULT }, ..Action::DEFAULT });
}

/// Runs an `execve`, which must find `SIGTRAP` ignored if the application has asked for that.
pub fn with_inherited_actions(thread: &Thread, execute: impl FnOnce() -> Outcome) -> Outcome {
    let table = thread.signals.actions();
    let Some(action) = table.lock().get(linux::SIGTRAP).ok().filter(Action::ignores) else { return execute() };
    let _ = exchange(linux::SIGTRAP, Some(&action));
    let outcome = execute();
    let _ = table.lock().set(linux::SIGTRAP, action);
    outcome
}

/// Keeps the table whole across a fork.
pub fn hold_actions(thread: &Thread) -> impl Sized {
    thread.signals.actions().lock()
}
