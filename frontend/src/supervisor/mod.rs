//! The supervisor: a detached process that puts the runtime into each new program of a run, and
//! hooks libraries as they are loaded.
//!
//! It traces a process only across an `execve`, so signals never pass through it and a debugger can
//! attach. It ends with the first process. Nothing depends on it: without it, programs run natively.

mod dormant;
pub mod gates;
pub mod image;
pub mod install;
pub mod symbols;
pub mod tracee;
mod wrappers;

pub use symbols::identity_of;

use crate::board::SharedBoard;
use crate::cache::Store;
use crate::described::Locks;
use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getpid, setsid};
use sle_abi::board::{Request, request_state as state};
use sle_abi::setup::{Elide, Options};
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU32, Ordering};
use tracee::{Address, Seized};

/// What every process of a run gets.
pub struct Plan<'a> {
    pub options: Options,
    pub board: &'a SharedBoard,
    pub store: Option<&'a Store>,
    pub locks: &'static Locks,
}

impl<'a> Plan<'a> {
    /// With no cache folder and no description file.
    pub fn new(options: Options, board: &'a SharedBoard) -> Self {
        Self { options, board, store: None, locks: Locks::NONE }
    }

    /// What is said of a program that has to do without us.
    pub fn fallback(&self) -> &'static str {
        if self.options.elide == Elide::Whole { "runs natively, unwatched" } else { "runs with its real locks" }
    }
}

/// Starts a supervisor that is tracing this process, ready for its `execve`.
pub fn start(plan: &Plan) -> Result<()> {
    let target = getpid();
    let ((mut replies, reply), (permission, mut permit)) = (std::io::pipe()?, std::io::pipe()?);
    // With no exit signal, the go-between leaves no `SIGCHLD` pending for the program.
    // SAFETY: this process has one thread, and the child only forks and exits.
    match Errno::result(unsafe { libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0) }).context("cannot start a process")? {
        0 => {
            // SAFETY: as above.
            if let Ok(ForkResult::Child) = unsafe { fork() } {
                drop((replies, permit));
                if let Err(error) = supervise(plan, target, reply, permission) {
                    tracing::debug!("the supervisor ends: {error:#}");
                }
            }
            // SAFETY: ending at once skips exit handlers that belong to the launcher.
            unsafe { libc::_exit(0) }
        }
        go_between => drop(waitpid(Pid::from_raw(go_between as i32), Some(WaitPidFlag::__WCLONE))),
    }
    drop((reply, permission));
    let mut next_reply = || -> Result<i32> {
        let mut number = [0; 4];
        replies.read_exact(&mut number).context("the supervisor did not start")?;
        Ok(i32::from_ne_bytes(number))
    };
    // Yama lets a process that is not our ancestor trace us only if we name it.
    // SAFETY: the call takes plain numbers.
    unsafe { libc::prctl(libc::PR_SET_PTRACER, libc::c_ulong::try_from(next_reply()?)?) };
    permit.write_all(&[1])?;
    match next_reply()? {
        0 => Ok(()),
        error => bail!(
            "ptrace is forbidden ({}); run it outside any debugger, with kernel.yama.ptrace_scope at most 1, and in a container allow ptrace",
            Errno::from_raw(error).desc()
        ),
    }
}

/// Keeps only the descriptors in `keep`, so that no pipe stays open on our account.
fn close_others(keep: &[i32]) -> Result<()> {
    let open: Vec<i32> = std::fs::read_dir("/proc/self/fd")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open.into_iter().filter(|descriptor| !keep.contains(descriptor)) {
        let _ = nix::unistd::close(descriptor);
    }
    crate::fill_closed_streams();
    Ok(())
}

fn supervise(plan: &Plan, target: Pid, mut reply: PipeWriter, mut permission: PipeReader) -> Result<()> {
    setsid()?;
    let _ = nix::sys::prctl::set_name(c"sle-supervisor");
    let target_alive = watch(target)?;
    reply.write_all(&getpid().as_raw().to_ne_bytes())?;
    permission.read_exact(&mut [0])?;
    let seized = Seized::new(target);
    reply.write_all(&seized.as_ref().map_or_else(|&error| error as i32, |_| 0).to_ne_bytes())?;
    drop((reply, permission));
    let keep = [plan.board.file.as_raw_fd(), target_alive.as_raw_fd(), libc::STDERR_FILENO];
    close_others(&keep)?;
    std::env::set_current_dir("/")?;
    announce(plan.board)?;
    follow(plan, seized?, true);
    if !tracing::enabled!(tracing::Level::ERROR) {
        close_others(&keep[..2])?;
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while poll(&mut [PollFd::new(target_alive.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)
                == Err(Errno::EINTR)
            {}
            dismiss(plan.board);
        });
        serve(plan);
    });
    Ok(())
}

/// A descriptor that becomes readable when the process ends.
pub fn watch(process: Pid) -> Result<OwnedFd, Errno> {
    // SAFETY: the call takes plain numbers, and returns a new descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(Errno::result(libc::syscall(libc::SYS_pidfd_open, process.as_raw(), 0))? as i32) })
}

/// Tells targets that this process will answer their requests.
pub fn announce(board: &SharedBoard) -> Result<()> {
    board.pid_namespace.store(std::fs::metadata("/proc/self/ns/pid")?.ino(), Ordering::Relaxed);
    board.supervisor.store(std::process::id(), Ordering::Release);
    Ok(())
}

/// Makes [`serve`] return.
pub fn dismiss(board: &SharedBoard) {
    board.supervisor.store(0, Ordering::Release);
    board.doorbell.fetch_add(1, Ordering::AcqRel);
    futex(&board.doorbell, libc::FUTEX_WAKE, 1);
}

/// Answers requests until dismissed.
pub fn serve(plan: &Plan) {
    std::thread::scope(|scope| {
        loop {
            let rings = plan.board.doorbell.load(Ordering::Acquire);
            let leaving = plan.board.supervisor.load(Ordering::Acquire) == 0;
            for request in &plan.board.requests {
                let take = |what: u32| {
                    request.state.compare_exchange(what, state::TAKEN, Ordering::AcqRel, Ordering::Relaxed).is_ok()
                };
                if take(state::LIBRARY) {
                    answer(request, hook_library(plan, request));
                } else if take(state::EXEC) {
                    // Each tracee has a thread of its own, since only that thread may control it.
                    scope.spawn(|| {
                        answer(request, asker(plan, request).and_then(|thread| Ok(Seized::new(thread)?)))
                            .map(|seized| follow(plan, seized, false))
                    });
                }
            }
            if leaving {
                return;
            }
            futex(&plan.board.doorbell, libc::FUTEX_WAIT, rings);
        }
    })
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    // SAFETY: the word is alive, and no time limit is passed.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, 0) };
}

/// Lets the asker go on, whatever the outcome.
fn answer<T>(request: &Request, outcome: Result<T>) -> Option<T> {
    let _ = request.state.compare_exchange(state::TAKEN, state::DONE, Ordering::AcqRel, Ordering::Relaxed);
    futex(&request.state, libc::FUTEX_WAKE, 1);
    outcome.inspect_err(|error| tracing::warn!("a request failed: {error:#}")).ok()
}

/// The thread that a request names, provided that it belongs to this run.
fn asker(plan: &Plan, request: &Request) -> Result<Pid> {
    let thread = Pid::from_raw(request.thread.load(Ordering::Relaxed) as i32);
    let board = plan.board.file.metadata()?;
    let device = (libc::major(board.dev()) as i32, libc::minor(board.dev()) as i32);
    let mut maps = procfs::process::Process::new(thread.as_raw())?.maps()?.into_iter();
    ensure!(maps.any(|map| map.inode == board.ino() && map.dev == device), "thread {thread} is not one of ours");
    Ok(thread)
}

fn hook_library(plan: &Plan, request: &Request) -> Result<()> {
    let [setup, library, gates] = request.addresses.each_ref().map(|address| Address(address.load(Ordering::Relaxed)));
    install::hook_library(plan, asker(plan, request)?, setup, library, gates)
}

/// Sees a thread through its `execve`. Only the program that the user named is worth a notice.
fn follow(plan: &Plan, seized: Seized, first: bool) {
    let outcome = seized.await_exec(first).and_then(|stopped| {
        let Some(mut stopped) = stopped else { return Ok(()) };
        let outcome = install::install(plan, &mut stopped);
        if let Err(why) = &outcome
            && first
        {
            crate::say(format_args!("{} {}: {why:#}", stopped.program().display(), plan.fallback()));
        }
        outcome
    });
    if let Err(why) = outcome {
        tracing::info!("a program runs with its real locks: {why:#}");
    }
}
