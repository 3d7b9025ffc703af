//! Where a patched function's gate leads, and the ways to go on from there.
//!
//! A gate is at the entry of a function, so the calling convention says what is live: the
//! arguments, the callee-saved registers, and the floating-point control state.

use crate::engine::{self, Engine};
use crate::lock_kinds::{Kind, Verb};
use crate::thread::{self, Thread};
use crate::{deadlocks, hooks, passthrough, profile, section, services, sites, start, sys};
use core::arch::{asm, global_asm};
use core::mem::offset_of;
use core::sync::atomic::{Ordering, compiler_fence};
use linux_raw_sys::general::SIG_SETMASK;
use sle_abi::catalogue::Role;
use sle_abi::setup::{Elide, WATCH_BYTES};
use sle_abi::sites::Act;

/// A call to a patched function, as the entry routine leaves it on the application's stack.
#[repr(C)]
pub struct Call {
    pub arguments: [u64; 6],
    /// `rbx`, `rbp` and `r12` to `r15`.
    pub preserved: [u64; 6],
    result: u64,
    pub return_address: u64,
}

impl Call {
    /// The stack pointer at the function's entry.
    pub fn stack_pointer(&self) -> u64 {
        (&raw const self.return_address).addr() as u64
    }

    #[inline(always)]
    pub fn first_three(&self) -> [u64; 3] {
        let [first, second, third, ..] = &self.arguments;
        // SAFETY: the references are good. See `word_by_word` for why they are read so.
        [first, second, third].map(|word| unsafe { core::ptr::read_volatile(word) })
    }
}

/// How the application goes on.
pub enum Next {
    /// In the function that it called.
    Original,
    /// In that function, whose gate will report its return. Only a profile's condition waits can.
    Watched,
    /// After the call, with this result.
    Return(u64),
    /// From the checkpoint just taken, inside the runtime and with its signals put off.
    Inside,
}

global_asm!(
    ".globl sle_entry",
    ".p2align 4",
    "sle_entry:",
    "push rax",
    "push r15; push r14; push r13; push r12; push rbp; push rbx",
    "push r9; push r8; push rcx; push rdx; push rsi; push rdi",
    "mov rdi, rsp",
    "mov esi, eax",
    // Hand-written callers do not always keep the stack aligned.
    "mov rbx, rsp",
    "and rsp, -16",
    "call {dispatch}",
    "test rax, rax",
    "jz 2f",
    "mov rsp, rbx",
    "mov r11, rax",
    "pop rdi; pop rsi; pop rdx; pop rcx; pop r8; pop r9; pop rbx",
    "add rsp, {rest}",
    "pop rax",
    "jmp r11",
    ".globl sle_return; .hidden sle_return",
    "sle_return:",
    "ret",
    // A section overwrites the stack below its lock call, so nothing of ours may be left there.
    "2: rdgsbase rdi",
    "lea rsp, [rdi - {stack_below}]",
    "call {run_inside}",
    "jmp {leave}",
    stack_below = const thread::STACK_TOP_BELOW_STATE,
    run_inside = sym run_inside,
    dispatch = sym dispatch,
    leave = sym sle_dbt::leave,
    rest = const offset_of!(Call, result) - offset_of!(Call, preserved) - 8,
);

unsafe extern "C" {
    fn sle_return();
}

/// Returns the address to jump to with the application's registers, or zero to go inside. The application's stack may be
/// nearly full, so no mode's frames lie on top of another's.
extern "C" fn dispatch(call: &mut Call, index: u32) -> u64 {
    match start::options().elide {
        Elide::Profile => dispatch_to(profile::hear, call, index),
        elide if elide.finds_deadlocks() => dispatch_to(deadlocks::hear, call, index),
        _ => dispatch_to(hear, call, index),
    }
}

#[inline(always)]
fn hear(call: &Call, index: u32) -> Next {
    let hook = hooks::get(index);
    match Kind::of(hook).verb {
        Verb::Acquire if hook.site.at != 0 && !sites::can_start(&hook.site, call) => Next::Original,
        verb @ (Verb::Acquire | Verb::Release) if !engine::has_failed() => {
            match thread::current().or_else(thread::claim) {
                Some(thread) => {
                    // SAFETY: the state is this thread's own. If it is in use further up the stack,
                    // this is the allocator taking a lock, and only that atomic is read.
                    unsafe {
                        match start::options().elide {
                            _ if (*thread).context.inside.load(Ordering::Relaxed) != 0 => Next::Original,
                            _ if verb == Verb::Release => section::release(&mut *thread, call, index),
                            Elide::Never => passthrough::acquire(thread, call, index),
                            _ => section::acquire(&mut *thread, call, index),
                        }
                    }
                }
                None => Next::Original,
            }
        }
        _ => match hook.role() {
            Role::Serve(service) => services::serve(service, call, hook),
            Role::Allocate(kind) => services::allocate(kind, call, hook),
            _ => Next::Original,
        },
    }
}

#[inline(never)]
fn dispatch_to(hear: impl FnOnce(&Call, u32) -> Next, call: &mut Call, index: u32) -> u64 {
    match hear(call, index) {
        Next::Original => hooks::get(index).original,
        Next::Watched => hooks::get(index).original - WATCH_BYTES,
        Next::Return(result) => {
            call.result = result;
            sle_return as *const () as u64
        }
        Next::Inside => 0,
    }
}

/// The engine, started now if need be. There is none while another thread starts it.
#[inline(always)]
pub fn engine() -> Option<&'static Engine> {
    engine::running().or_else(start_engine)
}

#[cold]
fn start_engine() -> Option<&'static Engine> {
    if engine::is_unborn() {
        on_own_stack(&mut engine::start);
    }
    engine::running()
}

/// Puts signals off, so that no handler can take a checkpoint of its own, and takes one.
#[inline(always)]
pub fn go_inside(thread: &mut Thread, call: &Call, index: u32) -> Next {
    thread.context.inside.store(1, Ordering::Relaxed);
    compiler_fence(Ordering::SeqCst);
    thread.section.checkpoint.take(call, index);
    thread.section.start.is_in_use = hooks::get(index).site.act != Act::None;
    if thread.section.start.is_in_use {
        sites::take_checkpoint(thread, call);
    }
    Next::Inside
}

/// Where [`Next::Inside`] leads, on the runtime's stack. It sets the context to the state in which
/// the application goes on.
extern "C" fn run_inside(thread: &mut Thread) {
    match (engine::made(), start::options().elide) {
        (Some(engine), Elide::Never) => passthrough::run(thread, engine),
        (Some(engine), Elide::Profile) => profile::run(thread, engine),
        (Some(engine), Elide::Recover) => deadlocks::run(thread, engine),
        (Some(engine), _) => section::run(thread, engine),
        (None, _) => section::abandon(),
    }
}

/// Does rare `work` that needs more stack than the application may have left, on the runtime's stack unless that is in
/// use. Signals are blocked, since a handler must not find the thread there.
#[cold]
pub fn on_own_stack(mut work: &mut dyn FnMut()) {
    extern "C" fn run(work: &mut &mut dyn FnMut()) {
        work();
    }
    // SAFETY: the state is this thread's own, and only that atomic is read.
    let is_outside = |thread: &*mut Thread| unsafe { (**thread).context.inside.load(Ordering::Relaxed) == 0 };
    let Some(thread) = thread::current().filter(is_outside) else { return work() };
    let top = thread.addr() - thread::STACK_TOP_BELOW_STATE;
    let mask = sys::change_mask(SIG_SETMASK, !0);
    // SAFETY: the stack is this thread's own and idle, and `r12` survives the call.
    unsafe {
        asm!(
            "mov r12, rsp", "mov rsp, {top}", "call {run}", "mov rsp, r12",
            top = in(reg) top, run = sym run, in("rdi") &raw mut work, out("r12") _, clobber_abi("C"),
        );
    }
    sys::change_mask(SIG_SETMASK, mask);
}
