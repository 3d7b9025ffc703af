//! Our signal handler: it aborts an attempt, puts a signal off, or passes it to the application
//! with the frame, stack and mask that the kernel would have given it.

use super::actions::{self, Wish};
use crate::barriers::routines;
use crate::frames::{self, FAULTS, Frame, Info, RED_ZONE, bit};
use crate::thread::{self, Thread};
use crate::{engine, guarded, section, sys};
use core::arch::{asm, global_asm};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::general as linux;
use sle_dbt::Context;

/// A signal that is waiting for its thread to leave the runtime.
#[derive(Default)]
pub(super) struct Deferred {
    info: Info,
    restorer: u64,
    /// The thread's mask when it arrived, and the mask that its handler is to run with.
    mask: u64,
    handler_mask: u64,
    /// Fault signals that somebody sent meanwhile, which cannot be blocked.
    sent_since: u64,
}

/// The application's handler, about to be entered.
struct Entry {
    frame: *mut Frame,
    handler: u64,
    mask: u64,
}

// The kernel has applied the application's mask, so until the system call another signal can
// arrive on top of this one. The stack pointer stays at the frame until then.
global_asm!(
    ".globl sle_signal, sle_signal_blocked; .hidden sle_signal, sle_signal_blocked",
    "sle_signal:",
    "mov qword ptr [rsp - 8], -1",
    "mov eax, {sigprocmask}; mov edi, {set}; lea rsi, [rsp - 8]; lea rdx, [rsp - 16]; mov r10d, 8",
    "syscall",
    "sle_signal_blocked:",
    "mov rdi, rsp",
    "mov rsi, [rsp - 16]",
    "jmp {on_signal}",
    sigprocmask = const linux::__NR_rt_sigprocmask,
    set = const linux::SIG_SETMASK,
    on_signal = sym on_signal,
);

unsafe extern "C" {
    fn sle_signal();
    fn sle_signal_blocked();
}

pub(super) fn handler() -> u64 {
    sle_signal as *const () as u64
}

pub(super) fn restorer() -> u64 {
    frames::restorer as *const () as u64
}

unsafe extern "C" fn on_signal(frame: *mut Frame, handler_mask: u64) -> ! {
    // SAFETY: the kernel made the frame, and every signal is blocked. Each jump leaves the stack
    // pointer where a handler or a restorer expects it.
    unsafe {
        match resolve(frame, handler_mask) {
            Err(frame) => Frame::restore(frame),
            Ok(Entry { frame, handler, mask }) => asm!(
                "mov rsp, r12",
                "mov [rsp - 8], rsi; lea rsi, [rsp - 8]; syscall",
                "mov edi, [r13]; mov rsi, r13; lea rdx, [rsp + 8]",
                "jmp r14",
                in("r12") frame, in("r13") &raw const (*frame).info, in("r14") handler,
                in("rax") linux::__NR_rt_sigprocmask, in("rdi") linux::SIG_SETMASK, in("rsi") mask, in("rdx") 0, in("r10") 8,
                options(noreturn),
            ),
        }
    }
}

/// Decides what becomes of a signal: a handler to enter, or a frame to return through.
unsafe fn resolve(frame: *mut Frame, mut handler_mask: u64) -> Result<Entry, *mut Frame> {
    // SAFETY: the frame is whole, and the state is this thread's own. The interrupted code uses
    // the fields touched here only through atomics, or only after a fault that it waits for.
    let (frame, mut thread) = unsafe { (&mut *frame, thread::current().map(|thread| &mut *thread)) };
    if (handler()..sle_signal_blocked as *const () as u64).contains(&frame.rip) {
        // It arrived on top of another signal, which is settled first.
        // SAFETY: the interrupted stack pointer is at that signal's frame.
        let earlier = unsafe { resolve(core::ptr::with_exposed_provenance_mut(frame.rsp as usize), frame.mask) };
        let Entry { frame: below, handler, mask } = earlier.inspect_err(|_| frame.info.send_again())?;
        let at = below.addr() as u64;
        let info = at + core::mem::offset_of!(Frame, info) as u64;
        // SAFETY: `resolve` returned a whole frame.
        let signal = unsafe { (*below).info.signal };
        (frame.rip, frame.rsp, frame.rdi, frame.rsi, frame.rdx, frame.rax) =
            (handler, at, signal.into(), info, at + 8, 0);
        (frame.mask, handler_mask) = (mask, handler_mask | mask);
    }
    if let Some(thread) = &mut thread {
        if let Some((pc, trapped)) = sle_dbt::interrupted_leave(frame.rip, &thread.context) {
            frame.rip = pc.0;
            if thread.signals.waiting.swap(false, Relaxed) {
                if !(trapped && frame.info.is_fault()) {
                    frame.info.send_again();
                }
                handler_mask = recall(thread, frame);
            }
        } else if thread.context.inside.load(Relaxed) != 0 && absorb(thread, frame, handler_mask) {
            return Err(frame);
        }
    }
    deliver(thread.as_deref(), frame, handler_mask)
}

/// Deals with a signal that found the thread in the runtime or the cache. False for a real fault in
/// code that the runtime called, or in publishing, which the application has to see at once.
fn absorb(thread: &mut Thread, frame: &mut Frame, handler_mask: u64) -> bool {
    if !frame.info.is_fault() {
        put_off(thread, frame, handler_mask);
    } else if engine::made().is_some_and(|engine| engine.cache.contains(frame.rip)) || routines::contain(frame.rip) {
        (thread.signals.fault_instruction, thread.signals.fault_address) = (frame.rip, frame.info.address);
        frame.rip = Context::fault_routine();
    } else if let Some(next) = guarded::way_past(frame.rip) {
        thread.faulted.store(true, Relaxed);
        frame.rip = next;
    } else if thread.section.asking_allocator {
        (frame.rip, frame.rsp) = (section::abandon as *const () as u64, thread.stack_top() as u64 - 8);
    } else {
        return false;
    }
    true
}

fn put_off(thread: &mut Thread, frame: &mut Frame, handler_mask: u64) {
    if thread.signals.waiting.swap(true, Relaxed) {
        thread.signals.deferred.sent_since |= bit(frame.info.signal);
        return;
    }
    thread.signals.deferred =
        Deferred { info: frame.info, restorer: frame.restorer, mask: frame.mask, handler_mask, sent_since: 0 };
    // The trap on leaving is a fault, whatever the application has blocked.
    frame.mask = !FAULTS;
    thread.context.trap_on_leave(true);
    thread.context.budget.store(-1, Relaxed);
}

/// Turns `frame` into that of the signal that was put off, and returns its handler's mask.
fn recall(thread: &Thread, frame: &mut Frame) -> u64 {
    let Deferred { info, restorer, mask, handler_mask, sent_since } = thread.signals.deferred;
    for signal in (1..=64).filter(|&signal| sent_since & bit(signal) != 0) {
        sys::signal_thread(sys::process_id(), sys::thread_id(), signal);
    }
    thread.context.trap_on_leave(false);
    (frame.info, frame.restorer, frame.mask) = (info, restorer, mask);
    handler_mask
}

/// Does with the signal what the application asked for.
fn deliver(thread: Option<&Thread>, frame: &mut Frame, handler_mask: u64) -> Result<Entry, *mut Frame> {
    let (signal, wish) = (frame.info.signal, Wish::of(frame.info.signal));
    let outside = thread.filter(|thread| thread.context.inside.load(Relaxed) == 0).map(|thread| &thread.signals);
    let borrowed = outside.map_or(0, |signals| {
        signals.mask_ready.store(false, Relaxed);
        signals.borrowed.swap(0, Relaxed)
    });
    frame.mask |= borrowed;
    let blocked = borrowed & bit(signal) != 0;
    if blocked || !wish.has_handler() {
        // A fault will happen again by itself, and a blocked one is then fatal.
        let fatal = !blocked && (frame.info.is_fault() || !wish.ignores());
        if fatal {
            actions::step_aside(signal);
        }
        if (blocked || fatal) && !frame.info.is_fault() {
            frame.info.send_again();
        }
        return Err(frame);
    }
    if wish.flags() & u64::from(linux::SA_RESETHAND) != 0 {
        actions::reset(signal);
    }
    if let Some(signals) = outside.filter(|signals| signals.interrupted.0.load(Relaxed) < frame.rsp) {
        signals.interrupted.0.store(frame.rsp, Relaxed);
        signals.interrupted.1.store(frame.mask, Relaxed);
    }
    let alternate = frame.stack.start..frame.stack.start + frame.stack.size;
    let switched = alternate.contains(&(core::ptr::from_ref(frame).addr() as u64)) && !alternate.contains(&frame.rsp);
    let is_ours = thread.is_some_and(|thread| thread.signal_stack().start as u64 == alternate.start);
    let stays = !switched || (wish.flags() & u64::from(linux::SA_ONSTACK) != 0 && !is_ours);
    if let Some(signals) = outside.filter(|_| switched && stays) {
        signals.stack_ready.store(false, Relaxed);
    }
    let frame = if stays { frame } else { move_to_interrupted_stack(frame) };
    Ok(Entry { frame, handler: wish.handler(), mask: handler_mask | borrowed })
}

/// Copies the frame and its floating-point state to where the kernel would have put them.
fn move_to_interrupted_stack(frame: &mut Frame) -> *mut Frame {
    let (start, state) = (core::ptr::from_mut(frame).expose_provenance(), frame.floating_point);
    // SAFETY: the kernel wrote the state above the frame, and says there how long it is. The
    // destination is the unused part of the interrupted stack.
    unsafe {
        let size = frame.floating_point_state().len();
        let new_state = (frame.rsp.wrapping_sub(RED_ZONE) as usize).wrapping_sub(size) & !63;
        let copy = core::ptr::with_exposed_provenance_mut::<Frame>(new_state.wrapping_sub(state - start));
        copy.cast::<u8>().copy_from(core::ptr::with_exposed_provenance(start), state - start + size);
        (*copy).floating_point = new_state;
        copy
    }
}
