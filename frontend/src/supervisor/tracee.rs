//! Controlling another process. Its states are types, so that only a stopped one can be changed.
//!
//! No breakpoint or single step is used: the trap would reset a blocked or ignored `SIGTRAP`.

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sle_abi::attach::{Span, Tenure};
use sle_abi::setup::Hook;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const SYSCALL: [u8; 2] = [0x0f, 0x05];

/// An address in another process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(pub u64);

impl std::ops::Add<usize> for Address {
    type Output = Self;

    fn add(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes as u64))
    }
}

/// A type that can be read from another process.
///
/// # Safety
/// Any bits are a valid value.
pub unsafe trait Plain {}

macro_rules! plain {
    ($($type:ty),+) => {$(
        // SAFETY: it holds only integers.
        unsafe impl Plain for $type {}
    )+};
}

plain!(u32, u64, Hook, Span, Tenure, libc::Elf64_Ehdr, libc::Elf64_Phdr, libc::Elf64_Sym, u16);

// SAFETY: its elements are plain, and it has nothing else.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

/// Another process's memory, read-only pages included.
pub struct Memory(File);

impl Memory {
    pub fn open(thread: Pid) -> Result<Self> {
        let path = format!("/proc/{thread}/mem");
        Ok(Self(File::options().read(true).write(true).open(&path).with_context(|| format!("cannot open {path}"))?))
    }

    /// Up to `size` bytes, fewer if the mapping ends.
    pub fn read(&self, address: Address, size: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; size];
        let length =
            self.0.read_at(&mut bytes, address.0).with_context(|| format!("cannot read at {:#x}", address.0))?;
        bytes.truncate(length);
        Ok(bytes)
    }

    pub fn write(&self, address: Address, bytes: &[u8]) -> Result<()> {
        self.0.write_all_at(bytes, address.0).with_context(|| format!("cannot write at {:#x}", address.0))
    }

    /// Exactly `count` values of a type that both processes define alike.
    pub fn read_values<T: Plain>(&self, address: Address, count: usize) -> Result<Vec<T>> {
        let bytes = self.read(address, count * size_of::<T>())?;
        anyhow::ensure!(bytes.len() == count * size_of::<T>(), "cannot read at {:#x}", address.0);
        // SAFETY: each chunk has the size of a `T`, for which any bits are valid.
        Ok(bytes
            .chunks_exact(size_of::<T>())
            .map(|chunk| unsafe { chunk.as_ptr().cast::<T>().read_unaligned() })
            .collect())
    }

    pub fn read_value<T: Plain>(&self, address: Address) -> Result<T> {
        Ok(self.read_values(address, 1)?.remove(0))
    }

    /// Whether the address space is gone, through an exit or an `execve`.
    pub fn is_gone(&self) -> bool {
        // In one that exists, reading an unmapped page is an error.
        matches!(self.0.read_at(&mut [0], 0), Ok(0))
    }

    /// Writes values of a type that both processes define alike.
    pub fn write_values<T>(&self, address: Address, values: &[T]) -> Result<()> {
        // SAFETY: only the kernel looks at the bytes, so padding among them does no harm.
        let written = unsafe {
            libc::pwrite(
                std::os::fd::AsRawFd::as_raw_fd(&self.0),
                values.as_ptr().cast(),
                size_of_val(values),
                address.0 as i64,
            )
        };
        anyhow::ensure!(written == size_of_val(values) as isize, "cannot write at {:#x}", address.0);
        Ok(())
    }
}

enum Stop {
    Gone,
    Exec(Pid),
    SystemCall,
    /// Our own interruption, or the end of a job-control stop.
    Interrupted,
    JobControl,
    Signal(i32),
}

/// Waits for the one thread that this thread traces. Its id changes if it was not the leader.
fn wait() -> Result<Stop> {
    let mut status = 0;
    // SAFETY: the kernel writes one status.
    let thread = match Errno::result(unsafe { libc::waitpid(-1, &mut status, libc::__WALL | libc::__WNOTHREAD) }) {
        Err(Errno::EINTR) => return wait(),
        thread => Pid::from_raw(thread?),
    };
    Ok(match (status >> 16, libc::WSTOPSIG(status)) {
        _ if !libc::WIFSTOPPED(status) => Stop::Gone,
        (libc::PTRACE_EVENT_EXEC, _) => Stop::Exec(thread),
        (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Stop::Interrupted,
        (libc::PTRACE_EVENT_STOP, _) => Stop::JobControl,
        (_, signal) if signal == libc::SIGTRAP | 0x80 => Stop::SystemCall,
        (_, signal) => Stop::Signal(signal),
    })
}

/// A request that `nix` lacks, or cannot give a real-time signal.
pub fn request(what: libc::c_uint, thread: Pid, address: usize, data: usize) -> Result<()> {
    // SAFETY: callers pass numbers, or the address of a buffer of the size that they state.
    Errno::result(unsafe { libc::ptrace(what, thread.as_raw(), address, data) })?;
    Ok(())
}

/// A running thread that is about to call `execve`.
pub struct Seized(Pid);

impl Seized {
    pub fn new(thread: Pid) -> Result<Self, Errno> {
        ptrace::seize(thread, Options::PTRACE_O_TRACEEXEC | Options::PTRACE_O_TRACESYSGOOD)?;
        // It stops before it can make another system call.
        ptrace::interrupt(thread)?;
        Ok(Self(thread))
    }

    /// Runs the thread to the first instruction of its new program. If the call fails the thread
    /// is let go, unless it is known to try again or exit.
    pub fn await_exec(self, persistent: bool) -> Result<Option<Stopped>> {
        let go_on = if persistent { libc::PTRACE_CONT } else { libc::PTRACE_SYSCALL };
        loop {
            match wait()? {
                Stop::Gone => return Ok(None),
                Stop::Exec(process) => return Stopped::new(process).map(Some),
                Stop::SystemCall if self.exec_failed()? => return Ok(ptrace::detach(self.0, None).map(|()| None)?),
                Stop::SystemCall | Stop::Interrupted => request(go_on, self.0, 0, 0)?,
                Stop::JobControl => request(libc::PTRACE_LISTEN, self.0, 0, 0)?,
                Stop::Signal(signal) => request(go_on, self.0, 0, signal as usize)?,
            }
        }
    }

    fn exec_failed(&self) -> Result<bool> {
        let registers = ptrace::getregs(self.0)?;
        let entering = registers.rax as i64 == -i64::from(libc::ENOSYS);
        Ok(!entering && [libc::SYS_execve, libc::SYS_execveat].contains(&(registers.orig_rax as i64)))
    }
}

/// A new program that has not run yet. Dropping this lets it go, with its registers and its
/// signal mask as they were.
pub struct Stopped {
    process: Pid,
    /// What it will start with.
    pub registers: libc::user_regs_struct,
    mask: u64,
    /// Whether it was told to stop meanwhile.
    told_to_stop: bool,
}

impl Stopped {
    fn new(process: Pid) -> Result<Self> {
        let mut mask = 0u64;
        request(libc::PTRACE_GETSIGMASK, process, size_of::<u64>(), (&raw mut mask).expose_provenance())?;
        let mut stopped = Self { process, registers: ptrace::getregs(process)?, mask, told_to_stop: false };
        stopped.set_mask(!0)?;
        stopped.run_to_system_call_stop()?;
        stopped.registers = ptrace::getregs(process)?;
        Ok(stopped)
    }

    pub fn process(&self) -> Pid {
        self.process
    }

    pub fn program(&self) -> PathBuf {
        std::fs::read_link(format!("/proc/{}/exe", self.process)).unwrap_or_else(|_| "the program".into())
    }

    pub fn is_64_bit(&self) -> bool {
        const LONG_MODE_CODE_SEGMENT: u64 = 0x33;
        self.registers.cs == LONG_MODE_CODE_SEGMENT
    }

    fn set_mask(&self, mask: u64) -> Result<()> {
        request(libc::PTRACE_SETSIGMASK, self.process, size_of::<u64>(), (&raw const mask).expose_provenance())
    }

    fn run_to_system_call_stop(&mut self) -> Result<()> {
        loop {
            ptrace::syscall(self.process, None)?;
            match wait()? {
                Stop::SystemCall => return Ok(()),
                Stop::Signal(libc::SIGSTOP) => self.told_to_stop = true,
                Stop::Interrupted | Stop::JobControl => {}
                Stop::Gone | Stop::Exec(_) | Stop::Signal(_) => bail!("it ended while it was being prepared"),
            }
        }
    }

    /// Has the process make a system call, from its first instruction, which is then put back.
    pub fn system_call(&mut self, memory: &Memory, number: i64, [rdi, rsi, rdx, r10, r8, r9]: [u64; 6]) -> Result<u64> {
        let place = Address(self.registers.rip);
        let original = memory.read(place, SYSCALL.len())?;
        memory.write(place, &SYSCALL)?;
        let registers = libc::user_regs_struct { rax: number as u64, rdi, rsi, rdx, r10, r8, r9, ..self.registers };
        let mut call = || -> Result<i64> {
            ptrace::setregs(self.process, registers)?;
            self.run_to_system_call_stop()?;
            self.run_to_system_call_stop()?;
            Ok(ptrace::getregs(self.process)?.rax as i64)
        };
        let result = call();
        memory.write(place, &original)?;
        match result? {
            error @ -4095..0 => Err(Errno::from_raw(-error as i32).into()),
            result => Ok(result as u64),
        }
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        // Each of these fails only if the process has died.
        let _ = ptrace::setregs(self.process, self.registers);
        let _ = self.set_mask(self.mask);
        if self.told_to_stop {
            let _ = kill(self.process, Signal::SIGSTOP);
        }
        let _ = ptrace::detach(self.process, None);
    }
}
