//! Our signal handler: finding the application's exact state, or getting the thread to where it has one.

use super::delivery::{self, State};
use super::{Purpose, actions};
use crate::frames::{Frame, Info, bit};
use crate::sys;
use crate::whole::threads::Thread;
use crate::whole::{analysis, calls, code, count};
use core::arch::{asm, naked_asm};
use core::mem::offset_of;
use core::sync::atomic::Ordering;
use iced_x86::Register;
use linux_raw_sys::general as linux;
use sle_dbt::whole::Whereabouts;
use sle_dbt::{AppAddr, Origin};

pub const TRAP_FLAG: u64 = 1 << 8;

fn is_trap(info: &Info) -> bool {
    info.signal == linux::SIGTRAP && info.code > 0
}

fn is_step(info: &Info) -> bool {
    info.signal == linux::SIGTRAP && info.code == linux::TRAP_TRACE as i32
}

/// The kernel leaves the application's alignment checks on.
#[unsafe(naked)]
pub unsafe extern "C" fn on_signal() {
    naked_asm!("pushfq", "btr qword ptr [rsp], 18", "popfq", "jmp {}", sym handle)
}

unsafe extern "C" fn handle(_: i32, info: *mut Info) {
    // SAFETY: the kernel made the frame. The state is this thread's own, and what was interrupted does
    // not use the parts that change here.
    unsafe {
        let frame = &mut *core::ptr::with_exposed_provenance_mut::<Frame>(info.addr() - offset_of!(Frame, info));
        match Thread::owning(&frame.stack).map(|thread| &mut *thread) {
            Some(thread) if thread.signals.purpose == Purpose::Stepping => stepped(thread, frame),
            Some(thread) if thread.address() == sys::segment_bases().1 => arrived(thread, frame),
            _ => pass_on(frame),
        }
    }
}

fn arrived(thread: &mut Thread, frame: &mut Frame) {
    let (info, was_waiting) = (frame.info, thread.signals.is_waiting());
    let state = exact_state(thread, frame);
    let signals = &mut thread.signals;
    if !was_waiting {
        signals.traced |= frame.flags & TRAP_FLAG != 0;
    }
    match state {
        // The application's own step is not over, or what faulted is not the application.
        Err(Reached::Cache) if is_step(&info) && !was_waiting => return,
        Err(_) if info.is_fault() => return actions::step_aside(info.signal),
        Err(Reached::Host) if is_step(&info) && !was_waiting => {}
        _ if !was_waiting => {
            (signals.info, signals.mask, signals.purpose) = (info, frame.mask, Purpose::Deliver);
            if signals.traced && is_trap(&info) {
                signals.info.code = linux::TRAP_TRACE as i32;
            }
            signals.waiting.store(true, Ordering::Release);
        }
        // A fault will happen again once what was waiting has been dealt with.
        _ if is_trap(&info) || info.is_fault() => {}
        _ => signals.others[info.signal as usize] = Some(info),
    }
    frame.flags &= !TRAP_FLAG;
    if signals.is_waiting() {
        frame.mask = signals.held_mask();
    }
    match state {
        Ok(state) => proceed(thread, frame, state),
        Err(Reached::Cache) => frame.flags |= TRAP_FLAG,
        Err(Reached::Host) => {
            frame.rip = if signals.is_waiting() { calls::rewound(frame.rip) } else { frame.rip };
            thread.context.trap_on_entry(true);
        }
    }
}

/// Where a thread is that has no exact state.
#[derive(Clone, Copy)]
enum Reached {
    Cache,
    Host,
}

/// Gives the frame the application's registers, if the thread is where that can be done.
fn exact_state(thread: &mut Thread, frame: &mut Frame) -> Result<State, Reached> {
    match Whereabouts::of(frame.rip) {
        Whereabouts::Passing => return Err(Reached::Cache),
        Whereabouts::Entering => {
            thread.context.trap_on_entry(false);
            let Some(code) = thread.context.tool_resumption() else { return Ok(State::at(thread.context.target())) };
            frame.rip = code.0;
        }
        // The host may hold the cache's lock.
        Whereabouts::Host if is_in_image(frame.rip) => return Err(Reached::Host),
        Whereabouts::Host => {}
    }
    let code = code::lock();
    let spot = code.spot(frame.rip).filter(|spot| spot.address.0 == frame.rip || frame.info.is_fault());
    let spot = spot.ok_or(Reached::Cache)?;
    if spot.address.0 != frame.rip {
        let borrowed = (0..16).filter(|number| spot.borrowed >> number & 1 != 0).map(|number| Register::RAX + number);
        borrowed.for_each(|register| *frame.register(register) = thread.context.get(register));
    }
    Ok(State { origin: spot.origin, place: spot.is_lasting.then(|| (spot.address, code.changes())) })
}

fn is_in_image(rip: u64) -> bool {
    unsafe extern "C" {
        static __ehdr_start: u8;
        static _etext: u8;
    }
    ((&raw const __ehdr_start).addr()..(&raw const _etext).addr()).contains(&(rip as usize))
}

/// Nothing waits any longer, and the frame has the application's mask and trap flag.
fn settle(thread: &mut Thread, frame: &mut Frame) {
    let signals = &mut thread.signals;
    signals.waiting.store(false, Ordering::Release);
    signals.purpose = Purpose::Deliver;
    frame.mask = signals.mask;
    frame.flags = frame.flags & !TRAP_FLAG | if core::mem::take(&mut signals.traced) { TRAP_FLAG } else { 0 };
    signals.others.iter_mut().filter_map(Option::take).for_each(|info| info.send_again());
}

/// Does what the thread has been waiting to do.
fn proceed(thread: &mut Thread, frame: &mut Frame, state: State) {
    if thread.signals.purpose == Purpose::Step {
        count(|counts| &counts.stepped, 1);
        thread.leave_cache();
        thread.signals.purpose = Purpose::Stepping;
        (frame.rip, frame.flags) = (state.origin.pc.0, frame.flags | TRAP_FLAG);
        // SAFETY: the next thing that the runtime does on this thread is `stepped`.
        return unsafe { sys::set_gs(thread.context.gs_base as usize) };
    }
    let (purpose, info) = (thread.signals.purpose, thread.signals.info);
    settle(thread, frame);
    match purpose {
        Purpose::Deliver => delivery::deliver(thread, frame, info, state),
        _ => go_on(thread, frame, state),
    }
}

/// An instruction has run where it is, or has faulted there.
fn stepped(thread: &mut Thread, frame: &mut Frame) {
    thread.context.gs_base = sys::segment_bases().1 as u64;
    // SAFETY: the state is this thread's own.
    unsafe { sys::set_gs(thread.address()) };
    let state = State::at(Origin { pc: AppAddr(frame.rip), ..thread.context.target() });
    let (info, traced) = (frame.info, thread.signals.traced);
    let is_applications = info.is_fault() || (is_trap(&info) && (traced || !is_step(&info)));
    if info.code <= 0 {
        thread.signals.others[info.signal as usize] = Some(info);
    }
    settle(thread, frame);
    if is_applications { delivery::deliver(thread, frame, info, state) } else { go_on(thread, frame, state) }
}

/// Makes the frame lead to `state`: in the cache, or natively if that is being given up.
pub fn go_on(thread: &mut Thread, frame: &mut Frame, state: State) {
    thread.context.set_target(state.origin);
    frame.stack = thread.signal_stack();
    if let Some(code) = code::enter(thread, code::Way::Direct) {
        // Going back to the very place repeats nothing that the analysis has seen.
        let place = state.place.filter(|&(_, changes)| changes == code::lock().changes());
        frame.rip = place.map_or(code, |(place, _)| place).0;
    } else {
        analysis::chosen().thread_ended(thread);
        (frame.rip, frame.stack) = (state.origin.pc.0, thread.signals.alternate.real());
        // SAFETY: nothing more on this thread uses its state.
        unsafe { sys::set_gs(thread.context.gs_base as usize) };
    }
}

/// For a thread that runs natively while others are in the cache: enters the application's handler
/// on this frame.
unsafe fn pass_on(frame: &mut Frame) {
    let (signal, action) = (frame.info.signal, actions::PROCESS.lock().take(frame.info.signal));
    if !action.has_handler() {
        return delivery::without_handler(&frame.info, &action, frame.mask & bit(signal) != 0);
    }
    frame.restorer = action.restorer;
    let (mask, info) = (frame.mask | action.blocks(signal), &raw const frame.info);
    // SAFETY: this is how the kernel enters a handler.
    unsafe {
        asm!(
            "mov rsp, r12",
            "mov [rsp - 8], rsi; lea rsi, [rsp - 8]; syscall",
            "mov edi, [r13]; mov rsi, r13; lea rdx, [rsp + 8]",
            "jmp r14",
            in("r12") frame, in("r13") info, in("r14") action.handler,
            in("rax") linux::__NR_rt_sigprocmask, in("rdi") linux::SIG_SETMASK, in("rsi") mask, in("rdx") 0, in("r10") 8,
            options(noreturn),
        )
    }
}
