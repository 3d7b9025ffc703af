//! Threads that sleep on a futex, as `/proc` shows them without disturbing them.

use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// The bits of a futex call that say what it does.
const COMMAND: u64 = 0x7f;

/// One sleep. Two that are equal are the same one, so the thread has not run in between.
#[derive(Clone, PartialEq, Eq)]
pub struct Sleeper {
    pub thread: Pid,
    /// The address of the futex, what the call does, and the value that it expects there.
    pub word: u64,
    pub command: i32,
    pub value: u32,
    pub is_timed: bool,
    pub stack_pointer: u64,
    pub pc: u64,
    /// How often the thread has gone to sleep.
    sleeps: u64,
}

fn status(thread: Pid) -> Option<procfs::process::Status> {
    procfs::process::Process::new(thread.as_raw()).ok()?.status().ok()
}

/// The thread's id in its own namespace, which is what its locks hold.
pub fn own_id(thread: Pid) -> u32 {
    status(thread).and_then(|status| status.nspid?.last().copied()).unwrap_or(thread.as_raw()) as u32
}

impl Sleeper {
    /// How `thread` sleeps, if that is on a futex.
    pub fn of(thread: Pid) -> Option<Self> {
        let sleeps = status(thread).and_then(|status| status.voluntary_ctxt_switches).unwrap_or(0);
        let text = std::fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
        let mut words = text.split_whitespace();
        words.next().filter(|number| number.parse() == Ok(libc::SYS_futex))?;
        let numbers: Option<Vec<u64>> =
            words.map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()).collect();
        let [word, command, value, limit, _, _, stack_pointer, pc] = numbers?[..] else { return None };
        let (command, value) = ((command & COMMAND) as i32, value as u32);
        Some(Self { thread, word, command, value, is_timed: limit != 0, stack_pointer, pc, sleeps })
    }

    /// `rbx`, `rbp` and `r12` to `r15`, unless somebody else is tracing it. Only this thread is stopped, and
    /// the kernel puts it back in its sleep, so it cannot tell.
    pub fn preserved_registers(&self) -> Option<[u64; 6]> {
        ptrace::seize(self.thread, ptrace::Options::empty()).ok()?;
        let stop = ptrace::interrupt(self.thread).and_then(|()| waitpid(self.thread, Some(WaitPidFlag::__WALL)));
        let registers = ptrace::getregs(self.thread);
        let _ = ptrace::detach(
            self.thread,
            if let Ok(WaitStatus::Stopped(_, signal)) = stop { Some(signal) } else { None },
        );
        let it = registers.ok().filter(|registers| registers.rsp == self.stack_pointer)?;
        Some([it.rbx, it.rbp, it.r12, it.r13, it.r14, it.r15])
    }
}
