//! Standing in front of the program as its parent, so as to report once it has ended.
//!
//! Signals sent to this process are passed on, except those from the terminal, which reach the
//! program by themselves. This process stops when the program does, and ends as it ends.

use anyhow::{Context, Result};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, raise, signal};
use nix::sys::time::TimeSpec;
use nix::unistd::{ForkResult, Pid, fork};
use std::ffi::c_int;
use std::fmt;
use std::time::Duration;

/// How the program ended: a wait status.
pub struct Ending(c_int);

impl Ending {
    /// Dies of the program's signal, or returns its exit status.
    pub fn imitate(self) -> c_int {
        if !libc::WIFSIGNALED(self.0) {
            return libc::WEXITSTATUS(self.0);
        }
        // A core dump of ours would overwrite the program's.
        let _ = nix::sys::prctl::set_dumpable(false);
        let number = libc::WTERMSIG(self.0);
        // SAFETY: these calls take plain numbers and a set of our own. Real-time signals have no
        // name in `nix`.
        unsafe {
            let mut only = *SigSet::empty().as_ref();
            libc::sigaddset(&mut only, number);
            libc::signal(number, libc::SIG_DFL);
            libc::raise(number);
            libc::sigprocmask(libc::SIG_UNBLOCK, &only, std::ptr::null_mut());
        }
        128 + number
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (libc::WIFSIGNALED(self.0), Signal::try_from(libc::WTERMSIG(self.0))) {
            (false, _) => write!(f, "exited with status {}", libc::WEXITSTATUS(self.0)),
            (true, Ok(signal)) => write!(f, "killed by {signal}"),
            (true, Err(_)) => write!(f, "killed by signal {}", libc::WTERMSIG(self.0)),
        }
    }
}

/// Runs `start` in a child, and waits for that child. With a `period`, calls `tick` about that often.
pub fn run(start: impl FnOnce() -> c_int, period: Option<Duration>, mut tick: impl FnMut()) -> Result<Ending> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // SAFETY: no handler is installed. An ignored `SIGCHLD` would discard the child's status.
    let child_action = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    // SAFETY: this process has one thread.
    let child = match unsafe { fork() }.context("cannot start a process")? {
        ForkResult::Parent { child } => child,
        ForkResult::Child => {
            // SAFETY: this puts back what was inherited, which is not a handler.
            unsafe { signal(Signal::SIGCHLD, child_action) }?;
            mask.thread_set_mask()?;
            std::process::exit(start());
        }
    };
    // Whoever is at the other end of a pipe should see it close when the program closes it.
    for stream in [libc::STDIN_FILENO, libc::STDOUT_FILENO] {
        let _ = nix::unistd::close(stream);
    }
    crate::fill_closed_streams();
    loop {
        let Some(info) = next_signal(period) else {
            tick();
            continue;
        };
        // SAFETY: a signal that a process sent carries its id.
        if info.si_code <= 0 && unsafe { info.si_pid() } != child.as_raw() {
            forward(child, &info);
        }
        let mut status = 0;
        // SAFETY: the kernel writes one status.
        while unsafe { libc::waitpid(child.as_raw(), &mut status, libc::WNOHANG | libc::WUNTRACED) } > 0 {
            if !libc::WIFSTOPPED(status) {
                return Ok(Ending(status));
            }
            raise(Signal::SIGSTOP)?;
        }
    }
}

fn next_signal(limit: Option<Duration>) -> Option<libc::siginfo_t> {
    let limit = limit.map(TimeSpec::from);
    let limit = limit.as_ref().map_or(std::ptr::null(), |limit| std::ptr::from_ref(limit.as_ref()));
    // SAFETY: the structure is plain numbers, and the kernel fills it in. The limit may be null.
    unsafe {
        let mut info = std::mem::zeroed();
        (libc::sigtimedwait(SigSet::all().as_ref(), &mut info, limit) > 0).then_some(info)
    }
}

fn forward(child: Pid, info: &libc::siginfo_t) {
    // SAFETY: the calls take plain values, and a queued signal carries one.
    unsafe {
        match info.si_code {
            libc::SI_QUEUE => libc::sigqueue(child.as_raw(), info.si_signo, info.si_value()),
            _ => libc::kill(child.as_raw(), info.si_signo),
        };
    }
}
