//! New threads and processes, and the end of a thread. Every signal is blocked meanwhile.
//!
//! A child that shares our memory gets state of its own, and moves to its own stack before it touches
//! any. A forked one keeps its parent's, with every lock of ours held across the call.

use super::calls::{self, Outcome, SystemCall, failure};
use super::threads::{self, Thread};
use super::{analysis, code, go_on, signals, user};
use crate::{heap, sys};
use core::arch::asm;
use iced_x86::Register;
use linux_raw_sys::errno::{EAGAIN, EFAULT};
use linux_raw_sys::general as linux;

/// What a new thread needs to start with, at the top of its stack.
#[repr(C, align(16))]
struct Birth {
    thread: *mut Thread,
    call: SystemCall,
    flags: u64,
    mask: u64,
}

fn flags_of(call: &SystemCall) -> Option<u64> {
    match call.number() {
        linux::__NR_fork => Some(0),
        linux::__NR_vfork => Some((linux::CLONE_VM | linux::CLONE_VFORK).into()),
        linux::__NR_clone => Some((call.arguments[0] as u32).into()),
        // SAFETY: any bits are a word.
        _ => unsafe { user::read(call.arguments[0]) },
    }
}

/// Makes the call. The child goes to [`born`] if there is a `birth`. Otherwise it returns too, with the
/// stack that it was given, or zero.
fn clone(call: &SystemCall, birth: *mut Birth) -> (i64, u64) {
    let (result, stack);
    let [first, second, third, fourth, fifth, _] = call.arguments;
    // SAFETY: a child that shares memory leaves this stack without touching it. Any other has a copy.
    unsafe {
        asm!(
            "mov r12, rsp",
            "syscall",
            "xor esi, esi; cmp rsp, r12; cmovne rsi, rsp",
            "mov rsp, r12",
            "test rax, rax; jnz 2f",
            "test r13, r13; jz 2f",
            "mov rsp, r13; mov rdi, r13",
            "call {born}",
            "2:",
            born = sym born,
            inlateout("rax") call.rax => result,
            in("rdi") first, inlateout("rsi") second => stack, in("rdx") third, in("r10") fourth, in("r8") fifth,
            in("r13") birth, out("r12") _, lateout("rcx") _, lateout("r11") _,
        );
    }
    (result, stack)
}

unsafe extern "C" fn born(birth: &Birth, stack: u64) -> ! {
    // SAFETY: the state was claimed for this thread, whose `%gs` is still its parent's.
    let thread = unsafe {
        sys::set_gs(birth.thread.expose_provenance());
        &mut *birth.thread
    };
    thread.begin();
    settle(thread, birth.flags, stack);
    calls::finish(thread, &birth.call, 0);
    sys::change_mask(linux::SIG_SETMASK, birth.mask);
    go_on(thread, code::Way::Indirect);
    // SAFETY: the context says where.
    unsafe { sle_dbt::whole::resume() }
}

/// What every child does for itself.
fn settle(thread: &mut Thread, flags: u64, stack: u64) {
    if stack != 0 {
        thread.context.set(Register::RSP, stack);
    }
    if flags & linux::CLONE_CLEAR_SIGHAND != 0 {
        signals::forget_handlers(thread);
    }
}

pub fn create(thread: &mut Thread, call: &SystemCall) -> Outcome {
    let Some(flags) = flags_of(call) else { return failure(EFAULT) };
    let mask = signals::block_all(call)?;
    let outcome = if flags & u64::from(linux::CLONE_VM) != 0 {
        share(thread, call, flags, mask)
    } else {
        fork(thread, call, flags)
    };
    sys::change_mask(linux::SIG_SETMASK, mask);
    outcome
}

fn share(parent: &mut Thread, call: &SystemCall, flags: u64, mask: u64) -> Outcome {
    let Some(child) = threads::claim() else { return failure(EAGAIN) };
    let has = |flag: u32| flags & u64::from(flag) != 0;
    child.context.inherit(&parent.context);
    child.signals.inherit(&parent.signals, has(linux::CLONE_SIGHAND), has(linux::CLONE_VFORK));
    let is_awaited = has(linux::CLONE_VFORK) && !has(linux::CLONE_THREAD);
    child.is_awaited = is_awaited;
    analysis::chosen().thread_created(parent, child);
    let birth = core::ptr::with_exposed_provenance_mut::<Birth>(child.address() - size_of::<Birth>());
    let child: *mut Thread = child;
    // SAFETY: the place is the top of the child's stack.
    unsafe { birth.write(Birth { thread: child, call: *call, flags, mask }) };
    let (result, _) = clone(call, birth);
    if result < 0 || is_awaited {
        // SAFETY: the child never started, or has left our memory.
        unsafe { (*child).release() };
    }
    Ok(result)
}

fn fork(thread: &mut Thread, call: &SystemCall, flags: u64) -> Outcome {
    analysis::chosen().before_fork(thread);
    let mut code = code::lock();
    let threads = threads::Held::new();
    let (result, stack) = {
        let _held = (signals::hold_actions(thread), heap::hold());
        clone(call, core::ptr::null_mut())
    };
    if result == 0 {
        thread.identify();
        thread.is_awaited = false;
        threads.keep_only(thread);
        code.start_again();
        settle(thread, flags, stack);
    }
    drop((threads, code));
    analysis::chosen().after_fork(thread, result == 0);
    Ok(result)
}

pub fn exit(thread: &mut Thread, call: &SystemCall) -> Outcome {
    signals::block_all(call)?;
    if thread.is_awaited {
        return call.make();
    }
    analysis::chosen().thread_ended(thread);
    // SAFETY: once the state is marked free, only registers are used.
    unsafe {
        asm!(
            "mov byte ptr [{in_use}], 0", "syscall",
            in_use = in(reg) thread.shared.in_use.as_ptr(), in("rax") linux::__NR_exit, in("rdi") call.arguments[0],
            options(noreturn),
        )
    }
}
