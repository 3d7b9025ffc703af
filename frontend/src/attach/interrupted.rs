//! Making a stop invisible to a thread that was blocked in a system call.
//!
//! The kernel restarts most calls by itself, sleeps with what is left of their time. A few fail with
//! `EINTR` even though no handler ran. Those are marked for restarting too. The kernel does not say
//! how long they have waited, so a relative time limit starts again: it may end late, never early.

use libc::user_regs_struct as Registers;

// The kernel's own results, which it turns into a restart on the way back to the program.
const RESTART_IF_ASKED: i64 = -512;
const RESTART_UNLESS_HANDLED: i64 = -514;
const RESTART_WITH_REMAINDER: i64 = -516;
pub const SYSCALL_BYTES: u64 = 2;

const SYS_IO_PGETEVENTS: i64 = 333;

/// Calls that have done nothing when they fail with `EINTR`. Sockets do so if they have a time limit.
#[rustfmt::skip]
const REPEATABLE: &[i64] = {
    use libc::*;
    &[
        SYS_epoll_wait, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_rt_sigtimedwait, SYS_semop, SYS_semtimedop,
        SYS_io_getevents, SYS_IO_PGETEVENTS, SYS_io_uring_enter,
        SYS_accept, SYS_accept4, SYS_connect, SYS_read, SYS_readv, SYS_preadv2, SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg,
        SYS_write, SYS_writev, SYS_pwritev2, SYS_sendto, SYS_sendmsg, SYS_sendmmsg, SYS_sendfile, SYS_splice,
    ]
};

/// Marks a call that the stop made fail for restarting, and says whether there was one. If a handler
/// runs first the call still fails, as it would have.
pub fn excuse(registers: &mut Registers) -> bool {
    let failed = registers.rax as i64 == -i64::from(libc::EINTR) && REPEATABLE.contains(&(registers.orig_rax as i64));
    if failed {
        registers.rax = RESTART_UNLESS_HANDLED as u64;
    }
    failed
}

pub fn is_in_system_call(registers: &Registers) -> bool {
    registers.orig_rax as i64 >= 0
}

/// The registers with which the thread will go on if no handler runs.
pub fn resumed(registers: &Registers) -> Registers {
    let rax = match registers.rax as i64 {
        _ if !is_in_system_call(registers) => return *registers,
        RESTART_UNLESS_HANDLED..=RESTART_IF_ASKED => registers.orig_rax,
        RESTART_WITH_REMAINDER => libc::SYS_restart_syscall as u64,
        _ => return *registers,
    };
    Registers { rax, rip: registers.rip - SYSCALL_BYTES, ..*registers }
}
