//! Putting in and taking out the patches of `pthread_mutex_lock` and `pthread_mutex_unlock`.
//!
//! Even a bare jump to a gate costs a program that takes millions of locks a few percent. So a launch leaves these two
//! *dormant*, and they are patched only while some lock is on trial or has a way that needs them.
//!
//! Dormant unlocks advance no stamp. The flag that says so is raised before they go and lowered after they are back.

use crate::start::{self, setup};
use crate::{hooks, modules, sys};
use core::sync::atomic::{AtomicBool, Ordering::*};
use linux_raw_sys::general as linux;
use sle_abi::setup::{JUMP_BYTES, Patch, SWITCHED_BLOCK};
use sle_stm::memory::PAGE;

/// Held while the patches change, and for good once that has failed. It is only ever tried.
static SWITCHING: AtomicBool = AtomicBool::new(false);
/// Whether any dormant patch has been put in.
static HAS_WOKEN: AtomicBool = AtomicBool::new(false);

/// Whether some mutexes are released unheard.
#[inline(always)]
pub fn is_dormant() -> bool {
    setup().is_dormant.load(Acquire)
}

/// Puts the patches in.
#[inline]
pub fn wake() {
    if is_dormant() && !SWITCHING.swap(true, Acquire) && switch_all(true) {
        HAS_WOKEN.store(true, Relaxed);
        setup().is_dormant.store(false, SeqCst);
        SWITCHING.store(false, Release);
    }
}

/// Takes them out if no lock needs them.
#[inline]
pub fn sleep_if_idle() {
    let is_idle = || start::policy().is_idle(sys::now());
    if !HAS_WOKEN.load(Relaxed) || is_dormant() || !is_idle() || SWITCHING.swap(true, Acquire) {
        return;
    }
    start::policy().stop_stamping(|| setup().is_dormant.store(true, SeqCst));
    if switch_all(false) {
        SWITCHING.store(false, Release);
    }
    if !is_idle() {
        wake();
    }
}

#[cold]
fn switch_all(is_wanted: bool) -> bool {
    let mut patches = hooks::all().iter().filter(|hook| hook.patch.is_dormant && hook.entry.load(Relaxed) != 0);
    patches.all(|hook| switch(&hook.patch, is_wanted))
}

/// Fails if the code is not ours to change: the application has reprotected it, or a debugger has a breakpoint in it.
fn switch(patch: &Patch, is_wanted: bool) -> bool {
    let [jump, replaced] = [patch.jump(), patch.replaced()];
    let (old, new) = if is_wanted { (replaced, jump) } else { (jump, replaced) };
    let word = patch.at.min((patch.at | (SWITCHED_BLOCK - 1)) - 7) as usize;
    let protect = |protection: u32| {
        // SAFETY: the page stays readable and executable.
        unsafe { sys::call(linux::__NR_mprotect, [word / PAGE * PAGE, PAGE, protection as usize]) }.is_ok()
    };
    if modules::code_after(word) < 8 || !protect(sys::READ_EXECUTE | linux::PROT_WRITE) {
        return false;
    }
    let within = patch.at as usize - word..patch.at as usize - word + JUMP_BYTES;
    let place = core::ptr::with_exposed_provenance_mut::<[u8; 8]>(word);
    // SAFETY: the word is in a module's code, which is writable for the moment.
    let mut bytes = unsafe { place.read_volatile() };
    let is_as_left = bytes[within.clone()] == *old || bytes[within.clone()] == *new;
    if is_as_left {
        bytes[within].copy_from_slice(new);
        // SAFETY: as above. One store within an aligned block of 16 bytes is atomic, to instruction fetch too.
        unsafe { core::arch::asm!("mov [{}], {}", in(reg) place, in(reg) u64::from_le_bytes(bytes), options(nostack)) };
    }
    // Taking the permission away interrupts the process's other cores, so none goes on with what it had fetched.
    protect(sys::READ_EXECUTE) && is_as_left
}
