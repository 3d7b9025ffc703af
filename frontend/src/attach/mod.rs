//! Putting the runtime into a process that is already running, and leaving it as it was.
//!
//! A [`Session`] traces its target only for the short pauses at either end. The target never depends
//! on it: the runtime keeps all that is needed to take it out, so if this process is killed the
//! target goes on, and the next session starts by cleaning up.

pub mod command;
pub mod elf;
mod enter;
mod interrupted;
mod leave;
mod loan;
mod pause;
mod removal;
mod resident;
mod stacks;
mod survey;
pub mod target;
mod view;
mod whole;

use crate::board::SharedBoard;
use crate::cache::Store;
use crate::described::Locks;
use crate::supervisor::tracee::Memory;
use crate::{say, supervisor};
use anyhow::{Context, Result};
use enter::Entry;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use removal::{clean_up, detach};
use resident::Resident;
use sle_abi::attach::{Tenure, stage};
use sle_abi::setup::Options;
use std::collections::HashSet;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use survey::Survey;

/// How long to keep trying when the target is not ready.
const PATIENCE: Duration = Duration::from_secs(3);
/// How many times to look for processes that have inherited the runtime.
const MOST_GENERATIONS: usize = 64;
/// How often [`Session::wait`] calls back.
const TICK: Duration = Duration::from_millis(100);

/// A failure that letting the target run for a while may cure.
#[derive(Debug)]
struct NotNow(String);

impl std::fmt::Display for NotNow {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotNow {}

/// Repeats `step` while it fails with [`NotNow`], ever less often.
fn persist<T>(patience: Duration, mut step: impl FnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match step() {
            Err(why) if why.is::<NotNow>() && began.elapsed() < patience => {
                tracing::debug!("not yet: {why}");
                std::thread::sleep((began.elapsed() / 2).max(Duration::from_millis(2)));
            }
            outcome => return outcome,
        }
    }
}

/// What the runtime is to do.
pub struct Plan<'a> {
    pub options: Options,
    pub store: Option<&'a Store>,
    pub locks: &'static Locks,
}

/// Why [`Session::wait`] returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    TimeUp,
    Signalled,
    Exited,
    /// The target called `execve`, which dropped the runtime.
    Replaced,
    /// An `sle-run` in another process namespace took the target over.
    Displaced,
}

/// The runtime's stay in one process and in the children that it forks meanwhile.
pub struct Session {
    process: Pid,
    memory: Memory,
    resident: Resident,
    holder: [u64; 3],
    board: Arc<SharedBoard>,
    /// Hooks the libraries that the target loads. It is gone once the session has ended.
    server: Option<JoinHandle<()>>,
    exit: OwnedFd,
    signals: SignalFd,
}

/// Keeps the signals that end a session for [`Session::wait`], from now until this process exits.
fn catch_signals() -> Result<SignalFd> {
    let mut ending: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT].into_iter().collect();
    // SAFETY: no handler is installed. An ignored `SIGCHLD` would not tell of stopped threads, and a
    // closed standard error must not end us before we have detached.
    let hangup = unsafe {
        signal(Signal::SIGCHLD, SigHandler::SigDfl)?;
        signal(Signal::SIGPIPE, SigHandler::SigIgn)?;
        signal(Signal::SIGHUP, SigHandler::SigIgn)?
    };
    // Under `nohup` it stays ignored.
    if !matches!(hangup, SigHandler::SigIgn) {
        ending.add(Signal::SIGHUP);
    }
    (ending | Signal::SIGCHLD).thread_block()?;
    Ok(SignalFd::with_flags(&ending, SfdFlags::SFD_CLOEXEC)?)
}

/// Whether a failure is explained by an exit or an `execve`, which takes a moment to show.
fn has_vanished(memory: &Memory) -> bool {
    (0..50).any(|_| {
        std::thread::sleep(Duration::from_millis(2));
        memory.is_gone()
    })
}

impl Session {
    /// Attaches to `process`, or leaves it as it was. This process must have no other thread yet.
    pub fn begin(process: Pid, plan: &Plan) -> Result<Self> {
        Self::try_begin(process, plan).with_context(|| format!("cannot attach to {process}"))
    }

    fn try_begin(process: Pid, plan: &Plan) -> Result<Self> {
        target::check_id(process)?;
        let (exit, signals) = (supervisor::watch(process).context("it has exited")?, catch_signals()?);
        let holder = target::identity(Pid::this()).context("cannot read /proc; mount it")?;
        let options = plan.options;
        let tenure = Tenure {
            holder,
            options: sle_abi::journal::identity(format!("{options:?} {:?}", plan.locks.addresses()).as_bytes()),
            stage: stage::WHOLE,
        };
        let mut hints = None;
        let (memory, (resident, board)) = persist(PATIENCE, || {
            let has_exited = poll(&mut [PollFd::new(exit.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)? > 0;
            anyhow::ensure!(
                !has_exited,
                "it has exited, and is a zombie until its parent notices; name a running process"
            );
            let memory = target::memory(process)?;
            let mut enter = || {
                target::check_state(process)?;
                if let Some(revived) = clean_up(process, &memory, &options, tenure)? {
                    return Ok(revived);
                }
                let survey = &Survey::of(process, &memory, plan)?;
                let hints = hints.get_or_insert_with(|| {
                    supervisor::install::hints(&options, plan.store, &survey.file, survey.identity)
                });
                let entry = Entry { survey, options, hints, tenure };
                pause::during(process, |paused| {
                    anyhow::ensure!(!memory.is_gone(), "it has replaced its program");
                    entry.make(paused)
                })
            };
            match enter() {
                Err(why) if !why.is::<NotNow>() && has_vanished(&memory) => {
                    Err(NotNow("it keeps replacing its program".into()).into())
                }
                entered => Ok((memory, entered?)),
            }
        })
        .map_err(|why| if why.is::<NotNow>() { anyhow::anyhow!("{why}; try again later") } else { why })?;

        let board = Arc::new(board);
        // The server inherits this mask, so that every signal is left to the thread that waits for it.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let shared = Arc::clone(&board);
        let server = std::thread::spawn(move || supervisor::serve(&supervisor::Plan::new(options, &shared)));
        mask.thread_set_mask()?;
        Ok(Self { process, memory, resident, holder, board, server: Some(server), exit, signals })
    }

    /// What the runtime reports. It stays readable after [`Self::end`].
    pub fn board(&self) -> &Arc<SharedBoard> {
        &self.board
    }

    /// Waits until `duration` has passed, this process is told to end, or the target is gone. Calls
    /// `tick` about ten times a second.
    pub fn wait(&self, duration: Option<Duration>, mut tick: impl FnMut()) -> Ending {
        let began = Instant::now();
        loop {
            let left = duration.map_or(TICK, |duration| duration.saturating_sub(began.elapsed()));
            let limit = PollTimeout::try_from(left.min(TICK).as_micros().div_ceil(1000)).unwrap_or(PollTimeout::ZERO);
            let mut events = [self.exit.as_fd(), self.signals.as_fd()].map(|file| PollFd::new(file, PollFlags::POLLIN));
            let _ = poll(&mut events, limit);
            let [exited, signalled] = events.map(|event| event.any() == Some(true));
            match self.resident.tenure(&self.memory) {
                _ if exited => return Ending::Exited,
                _ if signalled => return Ending::Signalled,
                // Memory goes a moment before the process does.
                Err(_) if self.memory.is_gone() => match target::memory(self.process) {
                    Err(why) if why.is::<NotNow>() => {}
                    _ => return Ending::Replaced,
                },
                Ok(tenure) if tenure.holder == self.holder => {}
                _ => return Ending::Displaced,
            }
            if duration.is_some_and(|duration| began.elapsed() >= duration) {
                return Ending::TimeUp;
            }
            tick();
        }
    }

    /// Detaches from the target, and from every process that has inherited the runtime from it.
    pub fn end(&mut self) -> Result<()> {
        let Some(server) = self.server.take() else { return Ok(()) };
        supervisor::dismiss(&self.board);
        let _ = server.join();
        let mut outcome = if self.memory.is_gone() { Ok(()) } else { detach(self.process, self.holder) };
        let mut seen = HashSet::from([self.process, Pid::this()]);
        let is_ours =
            |heir: Pid| target::memory(heir).is_ok_and(|memory| self.resident.is_held_by(&memory, self.holder));
        // An heir may fork again before its turn comes, and for ever if it could not be detached from.
        for _ in 0..MOST_GENERATIONS {
            let mut heirs = target::mapping(&self.board.file, self.holder[2]);
            heirs.retain(|&heir| seen.insert(heir) && is_ours(heir));
            if heirs.is_empty() {
                break;
            }
            outcome = heirs.into_iter().map(|heir| detach(heir, self.holder)).fold(outcome, Result::and);
        }
        outcome
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.end().inspect_err(|why| say(format_args!("{why:#}")));
    }
}
