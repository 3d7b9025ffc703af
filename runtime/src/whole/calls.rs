//! The application's system calls. Most are made just as they are, from out here, so that a thread
//! which blocks does not hold up a flush.
//!
//! A signal that is being put off must not find its thread asleep. So the test for one and the call are
//! a window that our handler can rewind, and the call is then made again after the application's handler.

use super::threads::Thread;
use super::{analysis, children, regions, signals, user};
use crate::supervisor;
use core::arch::global_asm;
use iced_x86::Register;
use linux_raw_sys::errno::{EFAULT, EINTR, EINVAL, EPERM};
use linux_raw_sys::general as linux;
use sle_dbt::{AppAddr, Origin};

const INSTRUCTION_BYTES: u64 = 2;
const SET_GS: u32 = 0x1001;
const GET_GS: u32 = 0x1004;
const ENABLE_SHADOW_STACK: u32 = 0x5001;
const UNREGISTER_SEQUENCE: u64 = 1;
/// The end of the addresses that a segment's base may have.
const USER_END: u64 = (1 << 47) - 4096;

/// A system call, as the registers give it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct SystemCall {
    pub(super) rax: u64,
    pub arguments: [u64; 6],
}

/// The call was not made, because a signal came first. It holds the number to make it with later.
#[derive(Clone, Copy)]
pub struct PutOff(u64);

/// A result, or a negated error number.
pub type Outcome = Result<i64, PutOff>;

pub fn failure(error: u32) -> Outcome {
    Ok(-i64::from(error))
}

global_asm!(
    ".globl sle_call, sle_call_window, sle_call_made, sle_call_put_off",
    ".hidden sle_call, sle_call_window, sle_call_made, sle_call_put_off",
    "sle_call:",
    "mov rax, [rdi]; mov rsi, [rdi + 16]; mov rdx, [rdi + 24]; mov r10, [rdi + 32]",
    "mov r8, [rdi + 40]; mov r9, [rdi + 48]; mov rdi, [rdi + 8]",
    "sle_call_window:",
    "cmp byte ptr gs:[{waiting}], 0",
    "jne sle_call_put_off",
    "syscall",
    "sle_call_made:",
    "mov edx, 1",
    "ret",
    "sle_call_put_off:",
    "xor edx, edx",
    "ret",
    waiting = const signals::WAITING,
);

#[repr(C)]
struct Returned {
    rax: u64,
    was_made: u64,
}

unsafe extern "C" {
    fn sle_call(call: &SystemCall) -> Returned;
    fn sle_call_window();
    fn sle_call_made();
    fn sle_call_put_off();
}

/// The instruction that makes the application's calls, and where to go instead so as not to.
pub fn way_out() -> [u64; 2] {
    [sle_call_made as *const () as u64 - INSTRUCTION_BYTES, sle_call_put_off as *const () as u64]
}

/// Where a thread that is at `rip` goes on, once a signal is waiting.
pub fn rewound(rip: u64) -> u64 {
    let [instruction, put_off] = way_out();
    if (sle_call_window as *const () as u64..=instruction).contains(&rip) { put_off } else { rip }
}

impl SystemCall {
    fn of(thread: &Thread) -> Self {
        use Register::{R8, R9, R10, RAX, RDI, RDX, RSI};
        let get = |register: Register| thread.context.get(register);
        Self { rax: get(RAX), arguments: [RDI, RSI, RDX, R10, R8, R9].map(get) }
    }

    /// Which call it is.
    pub fn number(&self) -> u32 {
        self.rax as u32
    }

    pub(super) fn put_off(&self) -> PutOff {
        PutOff(self.rax)
    }

    pub(super) fn make(&self) -> Outcome {
        // SAFETY: the call is the application's, or one that changes only the signal mask. Those that
        // would break the runtime do not come here.
        let Returned { rax, was_made } = unsafe { sle_call(self) };
        if was_made != 0 { Ok(rax as i64) } else { Err(PutOff(rax)) }
    }

    /// The signal mask that is in force only while the call waits, if it has one.
    fn waiting_mask(&self) -> Option<u64> {
        const EXTENDED_ARGUMENT: u64 = 1 << 3;
        // SAFETY: any bits are a word.
        let word = |address: u64| unsafe { user::read::<u64>(address) };
        let [first, _, _, fourth, fifth, sixth] = self.arguments;
        word(match self.number() {
            linux::__NR_rt_sigsuspend => first,
            linux::__NR_ppoll => fourth,
            linux::__NR_io_uring_enter if fourth & EXTENDED_ARGUMENT != 0 => word(fifth)?,
            linux::__NR_epoll_pwait | linux::__NR_epoll_pwait2 | linux::__NR_io_uring_enter => fifth,
            linux::__NR_pselect6 | linux::__NR_io_pgetevents => word(sixth)?,
            _ => return None,
        })
    }
}

/// Makes the call that the thread has come to, or leaves it to be made again.
pub fn make(thread: &mut Thread) -> Outcome {
    let call = SystemCall::of(thread);
    analysis::chosen().before_system_call(thread, &call);
    perform(thread, &call)
        .inspect(|&result| finish(thread, &call, result))
        .inspect_err(|&PutOff(number)| thread.context.set(Register::RAX, number))
}

/// Moves the thread past the call.
pub fn finish(thread: &mut Thread, call: &SystemCall, result: i64) {
    let (origin, context) = (thread.context.target(), &mut thread.context);
    let next = AppAddr(origin.pc.0 + INSTRUCTION_BYTES);
    context.set_target(Origin { pc: next, ..origin });
    context.set(Register::RAX, result as u64);
    context.set(Register::RCX, next.0);
    context.set(Register::R11, context.rflags);
    analysis::chosen().after_system_call(thread, call, result);
}

fn perform(thread: &mut Thread, call: &SystemCall) -> Outcome {
    let [first, second, third, ..] = call.arguments;
    match call.number() {
        linux::__NR_rt_sigreturn => signals::return_from_handler(thread, call),
        linux::__NR_rt_sigaction => signals::change_action(thread, call),
        linux::__NR_sigaltstack => thread.signals.alternate.serve(call, thread.context.get(Register::RSP)),
        linux::__NR_clone | linux::__NR_clone3 | linux::__NR_fork | linux::__NR_vfork => children::create(thread, call),
        linux::__NR_exit => children::exit(thread, call),
        linux::__NR_execve => execute(thread, call, linux::AT_FDCWD as u64, first),
        linux::__NR_execveat => execute(thread, call, first, second),
        linux::__NR_arch_prctl if first as u32 == SET_GS && second >= USER_END => failure(EPERM),
        linux::__NR_arch_prctl if first as u32 == SET_GS => {
            thread.context.gs_base = second;
            Ok(0)
        }
        linux::__NR_arch_prctl if first as u32 == GET_GS => {
            user::write(second, &thread.context.gs_base).map_or(failure(EFAULT), |()| Ok(0))
        }
        // Our calls and returns do not pair as the processor would demand. This is an older kernel's answer.
        linux::__NR_arch_prctl if first as u32 == ENABLE_SHADOW_STACK => failure(EINVAL),
        linux::__NR_rseq => call.make().inspect(|&result| {
            if result == 0 {
                thread.sequence_area = if third & UNREGISTER_SEQUENCE == 0 { first } else { 0 };
            }
        }),
        _ if regions::may_change(call) => regions::change(*call),
        _ => call.make().inspect(|&result| {
            if result == -i64::from(EINTR) {
                thread.signals.interrupted_under(|| call.waiting_mask());
            }
        }),
    }
}

fn execute(thread: &Thread, call: &SystemCall, directory: u64, path: u64) -> Outcome {
    supervisor::follow_exec(directory as usize, path as usize);
    signals::with_inherited_actions(thread, || call.make())
}
