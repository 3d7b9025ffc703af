//! The application's signal actions, which read back as it set them while ours are in force.

use super::delivery;
use crate::engine::{self, PROCESS};
use crate::frames::{FAULTS, bit};
use crate::start::Zeroed;
use crate::{hooks, sys};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use linux_raw_sys::general as linux;

const SIGNALS: u32 = 64;
const SIG_DFL: u64 = 0;
const SIG_IGN: u64 = 1;
/// The flags in which our action differs from the application's.
const OUR_FLAGS: u64 = (linux::SA_SIGINFO | linux::SA_ONSTACK | linux::SA_RESETHAND) as u64;
/// glibc's `struct sigaction`, in words, and where its flags are. The kernel's has four words.
const LIBRARY_WORDS: usize = 19;
const LIBRARY_FLAGS: usize = 17;

/// What the application asked for, in one word so that a handler reads it whole: the handler's
/// address, with its three flags moved into the top bits.
#[derive(Clone, Copy)]
pub(super) struct Wish(u64);

impl Wish {
    const FLAGS: [u32; 3] = [linux::SA_SIGINFO, linux::SA_ONSTACK, linux::SA_RESETHAND];

    fn new(handler: u64, flags: u64) -> Self {
        Self(
            Self::FLAGS
                .iter()
                .zip(61..)
                .fold(handler << 3 >> 3, |word, (&flag, bit)| word | u64::from(flags & u64::from(flag) != 0) << bit),
        )
    }

    pub fn of(signal: u32) -> Self {
        Self(WISHES[signal as usize - 1].load(Acquire))
    }

    pub fn handler(self) -> u64 {
        self.0 << 3 >> 3
    }

    pub fn flags(self) -> u64 {
        Self::FLAGS.iter().zip(61..).filter(|&(_, bit)| self.0 >> bit & 1 != 0).map(|(&flag, _)| u64::from(flag)).sum()
    }

    pub fn has_handler(self) -> bool {
        self.handler() > SIG_IGN
    }

    pub fn ignores(self) -> bool {
        self.handler() == SIG_IGN
    }

    /// Whether our handler takes the signal.
    fn needs_us(self, signal: u32) -> bool {
        self.has_handler() || bit(signal) & FAULTS != 0
    }
}

// SAFETY: it holds atomics only.
static WISHES: Zeroed<[AtomicU64; SIGNALS as usize]> = unsafe { Zeroed::new() };
static TAKEN_OVER: AtomicBool = AtomicBool::new(false);

/// The kernel's action: handler, flags, restorer and mask.
fn kernel_action(signal: u32, new: Option<&[u64; 4]>) -> Option<[u64; 4]> {
    let mut old = [0; 4];
    // SAFETY: both structures are whole, and a new handler is ours, the application's or none.
    unsafe {
        sys::call(linux::__NR_rt_sigaction, [signal as usize, new.map_or(0, sys::input), sys::output(&mut old), 8])
    }
    .ok()?;
    Some(old)
}

fn our_flags(flags: u64) -> u64 {
    flags & !OUR_FLAGS | u64::from(linux::SA_SIGINFO | linux::SA_ONSTACK)
}

/// The kernel insists on a restorer, even for a signal that our handler will not pass on.
fn has_restorer(flags: u64) -> bool {
    flags & u64::from(linux::SA_RESTORER) != 0
}

/// Runs `change` alone. With signals blocked, no handler can come here again and wait for itself.
fn exclusively<T>(change: impl FnOnce() -> T) -> T {
    let mask = sys::change_mask(linux::SIG_SETMASK, !0);
    (0..).take_while(|_| PROCESS.changing_actions.swap(true, Acquire)).for_each(sys::pause);
    let outcome = change();
    PROCESS.changing_actions.store(false, Release);
    sys::change_mask(linux::SIG_SETMASK, mask);
    outcome
}

/// Puts our handler in front of the application's, and says whether faults now come to it.
pub fn take_over() -> bool {
    let wrap = |signal: u32| {
        let [handler, flags, restorer, mask] = kernel_action(signal, None)?;
        let wish = Wish::new(handler, flags);
        if handler == delivery::handler() || !wish.needs_us(signal) {
            return Some(());
        }
        WISHES[signal as usize - 1].store(wish.0, Release);
        let restorer = if has_restorer(flags) { restorer } else { delivery::restorer() };
        kernel_action(
            signal,
            Some(&[delivery::handler(), our_flags(flags) | u64::from(linux::SA_RESTORER), restorer, mask]),
        )
        .map(drop)
    };
    exclusively(|| {
        TAKEN_OVER.store(true, Relaxed);
        (1..=SIGNALS).all(|signal| wrap(signal).is_some())
    })
}

/// Undoes [`take_over`].
pub fn hand_back() {
    exclusively(|| {
        for signal in (1..=SIGNALS).filter(|&signal| TAKEN_OVER.load(Relaxed) && Wish::of(signal).needs_us(signal)) {
            if kernel_action(signal, None).is_some_and(|[handler, ..]| handler == delivery::handler()) {
                give_back(signal, Wish::of(signal).handler());
            }
        }
        TAKEN_OVER.store(false, Relaxed);
    });
}

/// Resets an action that was set with `SA_RESETHAND`, as the kernel would have.
pub(super) fn reset(signal: u32) {
    exclusively(|| {
        let wish = Wish::new(SIG_DFL, Wish::of(signal).flags());
        WISHES[signal as usize - 1].store(wish.0, Release);
        if !wish.needs_us(signal) {
            step_aside(signal);
        }
    });
}

/// Gives `signal` its default action for good.
pub(super) fn step_aside(signal: u32) {
    give_back(signal, SIG_DFL);
}

/// Replaces our action with `handler`, and the rest of the action as the application set it.
fn give_back(signal: u32, handler: u64) {
    if let Some([_, mut flags, mut restorer, mask]) = kernel_action(signal, None) {
        if restorer == delivery::restorer() {
            (flags, restorer) = (flags & !u64::from(linux::SA_RESTORER), 0);
        }
        kernel_action(signal, Some(&[handler, flags & !OUR_FLAGS | Wish::of(signal).flags(), restorer, mask]));
    }
}

/// Does the application's `sigaction` through the function at `original`, which is `syscall` if
/// `raw`, and returns its result.
pub fn change_action(original: u64, raw: bool, [signal, new, old, set_size]: [usize; 4]) -> u64 {
    let call = |new: usize| {
        let arguments = [linux::__NR_rt_sigaction as usize, signal, new, old, set_size].map(|argument| argument as u64);
        // SAFETY: this is the application's own call, with a whole structure of ours at most.
        unsafe {
            if raw {
                hooks::call(original, arguments)
            } else {
                hooks::call(original, [arguments[1], arguments[2], arguments[3]])
            }
        }
    };
    let (words, flags) = if raw { (4, 1) } else { (LIBRARY_WORDS, LIBRARY_FLAGS) };
    let signal = signal as u32;
    let mut action = [0u64; LIBRARY_WORDS];
    if new != 0 {
        // SAFETY: the application passed a whole structure, which the library would read too.
        action[..words]
            .copy_from_slice(unsafe { core::slice::from_raw_parts(core::ptr::with_exposed_provenance(new), words) });
    }
    exclusively(|| {
        if !TAKEN_OVER.load(Relaxed) || !(1..=SIGNALS).contains(&signal) {
            return call(new);
        }
        let (before, wish) = (Wish::of(signal), Wish::new(action[0], action[flags]));
        let ours = new != 0 && wish.needs_us(signal) && engine::owns_memory();
        if ours {
            WISHES[signal as usize - 1].store(wish.0, Release);
            (action[0], action[flags]) = (delivery::handler(), our_flags(action[flags]));
        }
        if ours && raw && !has_restorer(action[flags]) {
            (action[flags], action[2]) = (action[flags] | u64::from(linux::SA_RESTORER), delivery::restorer());
        }
        let result = call(if ours { sys::input(&action) } else { new });
        if result as u32 != 0 {
            WISHES[signal as usize - 1].store(before.0, Release);
        } else if old != 0 {
            // SAFETY: the call has just filled in the structure.
            let old =
                unsafe { core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut::<u64>(old), words) };
            if old[0] == delivery::handler() {
                (old[0], old[flags]) = (before.handler(), old[flags] & !OUR_FLAGS | before.flags());
            }
        }
        result
    })
}
