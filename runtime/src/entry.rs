//! Where a patched function's gate leads, and the three ways to go on from there.
//!
//! A gate is at the entry of a function, so the calling convention says what is live: the
//! arguments, the callee-saved registers, and the floating-point control state.

use crate::engine::{self, Engine};
use crate::thread::{self, Thread};
use crate::{hooks, passthrough, section, services, start, sys};
use core::arch::{asm, global_asm};
use core::mem::offset_of;
use core::sync::atomic::{Ordering, compiler_fence};
use linux_raw_sys::general::SIG_SETMASK;
use sle_abi::catalogue::Role;
use sle_abi::setup::Elide;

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

    pub fn first_three(&self) -> [u64; 3] {
        [self.arguments[0], self.arguments[1], self.arguments[2]]
    }
}

/// How the application goes on.
pub enum Next {
    /// In the function that it called.
    Original,
    /// After the call, with this result.
    Return(u64),
    /// Wherever the thread's context says.
    Leave,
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
    "jz {leave}",
    "mov rsp, rbx",
    "mov r11, rax",
    "pop rdi; pop rsi; pop rdx; pop rcx; pop r8; pop r9; pop rbx",
    "add rsp, {rest}",
    "pop rax",
    "jmp r11",
    ".globl sle_return; .hidden sle_return",
    "sle_return:",
    "ret",
    dispatch = sym dispatch,
    leave = sym sle_dbt::leave,
    rest = const offset_of!(Call, result) - offset_of!(Call, preserved) - 8,
);

unsafe extern "C" {
    fn sle_return();
}

/// Returns the address to jump to with the application's registers, or zero to leave.
extern "C" fn dispatch(call: &mut Call, index: u32) -> u64 {
    let hook = hooks::get(index);
    let next = match hook.role() {
        Role::Serve(service) => services::serve(service, call, hook),
        Role::Acquire { .. } if !engine::has_failed() => match thread::current().or_else(thread::claim) {
            Some(thread) => {
                // SAFETY: the state is this thread's own. If it is in use further up the stack,
                // this is the allocator taking a lock, and only that atomic is read.
                unsafe {
                    match start::options().elide {
                        _ if (*thread).context.inside.load(Ordering::Relaxed) != 0 => Next::Original,
                        Elide::Never => passthrough::acquire(thread, call, index),
                        Elide::Auto | Elide::Always => section::acquire(&mut *thread, call, index),
                    }
                }
            }
            None => Next::Original,
        },
        _ => Next::Original,
    };
    match next {
        Next::Original => hook.original,
        Next::Return(result) => {
            call.result = result;
            sle_return as *const () as u64
        }
        Next::Leave => 0,
    }
}

/// The engine, started now if need be. There is none while another thread starts it.
#[inline]
pub fn engine_for(thread: &mut Thread) -> Option<&'static Engine> {
    if engine::is_unborn() {
        // Until the engine has taken the signals over, a handler must not find the thread here.
        let mask = sys::change_mask(SIG_SETMASK, !0);
        on_own_stack(thread, |_| engine::start());
        sys::change_mask(SIG_SETMASK, mask);
    }
    engine::running()
}

/// Runs `work` with the application's signals put off. It must set the context to the state in
/// which the application goes on.
#[inline]
pub fn inside(thread: &mut Thread, work: impl FnOnce(&mut Thread)) -> Next {
    thread.context.trap_on_leave(false);
    compiler_fence(Ordering::SeqCst);
    thread.context.inside.store(1, Ordering::Relaxed);
    compiler_fence(Ordering::SeqCst);
    on_own_stack(thread, work);
    Next::Leave
}

#[inline]
fn on_own_stack<F: FnOnce(&mut Thread)>(thread: &mut Thread, work: F) {
    extern "C" fn run<F: FnOnce(&mut Thread)>(thread: &mut Thread, work: &mut Option<F>) {
        if let Some(work) = work.take() {
            work(thread);
        }
    }
    let top = thread.stack_top();
    // SAFETY: the stack is this thread's own and idle, and `r12` survives the call.
    unsafe {
        asm!(
            "mov r12, rsp", "mov rsp, {top}", "call {run}", "mov rsp, r12",
            top = in(reg) top, run = sym run::<F>,
            in("rdi") thread, in("rsi") &mut Some(work), out("r12") _, clobber_abi("C"),
        );
    }
}
