//! Stopping every thread of a process for a moment.
//!
//! The tracer is a thread made for one pause, and its exit is what lets the process go: all threads
//! at once, stopped yet or not. A pause therefore ends in the same way if `sle-run` is killed.

use super::{NotNow, interrupted, target};
use crate::supervisor::tracee::{Memory, request};
use anyhow::{Result, bail, ensure};
use nix::errno::Errno;
use nix::sys::ptrace;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, gettid};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

/// How long stopped threads are kept waiting for one that is in an uninterruptible call.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// How long to go on chasing new threads.
const LONGEST_CHASE: Duration = Duration::from_secs(1);
/// How long a nudged thread runs.
const NUDGE: Duration = Duration::from_micros(150);
/// After this long, nudging ends and the whole process runs for a while.
const NUDGING: Duration = Duration::from_millis(15);

/// A stopped thread.
#[derive(Clone, Copy)]
pub struct Thread {
    pub id: Pid,
    pub registers: libc::user_regs_struct,
}

impl Thread {
    pub fn set_registers(&mut self, registers: libc::user_regs_struct) -> Result<()> {
        self.registers = registers;
        Ok(ptrace::setregs(self.id, registers)?)
    }

    /// For a thread in a call such as `ppoll`, this is the mask that the call will put back.
    pub fn mask(&self) -> Result<u64> {
        let mut mask = 0u64;
        request(libc::PTRACE_GETSIGMASK, self.id, size_of::<u64>(), (&raw mut mask).expose_provenance())?;
        Ok(mask)
    }

    pub fn set_mask(&self, mask: u64) -> Result<()> {
        request(libc::PTRACE_SETSIGMASK, self.id, size_of::<u64>(), (&raw const mask).expose_provenance())
    }
}

/// What became of a traced thread.
pub enum Event {
    Gone,
    /// Our own interruption, or job control.
    Stopped,
    SystemCall,
    Signal(i32),
}

/// What has become of `thread`, unless it is still running.
pub fn poll(thread: Pid) -> Option<Event> {
    // Collecting a stop would make the kernel forget its signal, should we die before passing it on.
    let flags = libc::WEXITED | libc::WSTOPPED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
    // SAFETY: the structure is plain numbers, and the kernel fills in those that are read.
    let (outcome, reporter, code, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        let outcome = libc::waitid(libc::P_PID, thread.as_raw() as u32, &mut info, flags);
        (outcome, info.si_pid(), info.si_code, info.si_status())
    };
    Some(match status {
        _ if outcome < 0 => Event::Gone,
        _ if reporter == 0 => return None,
        _ if code != libc::CLD_TRAPPED => {
            reap(thread);
            Event::Gone
        }
        _ if status >> 8 == libc::PTRACE_EVENT_STOP => Event::Stopped,
        _ if status == libc::SIGTRAP | 0x80 => Event::SystemCall,
        signal => Event::Signal(signal),
    })
}

fn reap(thread: Pid) {
    let _ = waitpid(thread, Some(WaitPidFlag::WNOHANG | WaitPidFlag::__WALL));
}

/// Sleeps until a traced thread has news, or for a millisecond. False if none came.
pub fn await_news() -> bool {
    let limit = libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 };
    // SAFETY: the kernel only reads the set and the limit.
    unsafe { libc::sigtimedwait(SigSet::from(Signal::SIGCHLD).as_ref(), std::ptr::null_mut(), &limit) > 0 }
}

/// A process all of whose threads are stopped.
pub struct Paused {
    pub process: Pid,
    pub memory: Memory,
    pub threads: Vec<Thread>,
}

/// Runs `work` while `process` is stopped.
pub fn during<T: Send>(process: Pid, work: impl FnOnce(&mut Paused) -> Result<T> + Send) -> Result<T> {
    ensure!(!target::borrows_memory(process), NotNow("it is sharing its parent's memory".into()));
    let memory = target::memory(process)?;
    // Ctrl-Z must not freeze the target along with us.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let began = Instant::now();
    let (outcome, tracer, length) = std::thread::scope(|scope| {
        let (working, finished) = channel::<()>();
        let tracer = scope.spawn(move || {
            let _working = working;
            hurry();
            let mut paused = Paused { process, memory, threads: Vec::new() };
            (paused.gather().and_then(|()| work(&mut paused)), gettid(), began.elapsed())
        });
        // An `execve` waits for the threads that it killed to be reaped, and holds up seizing meanwhile.
        while finished.recv_timeout(Duration::from_millis(20)) == Err(RecvTimeoutError::Timeout) {
            target::threads(process).into_iter().filter(|&id| id != process && target::is_dead(id)).for_each(reap);
        }
        tracer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    // A thread can be joined a moment before it has let go of what it traces.
    while !target::is_dead(tracer) {
        std::thread::sleep(Duration::from_micros(50));
    }
    mask.thread_set_mask()?;
    tracing::info!("paused for {} us", length.as_micros());
    outcome
}

/// Keeps this thread from queueing for a core behind the target's, if we have the right.
fn hurry() {
    // SAFETY: the call takes plain numbers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, gettid().as_raw() as u32, -20) };
}

impl Paused {
    /// Stops every thread that is running. Only a running thread can make another, so once as many
    /// are stopped as exist, there are no more.
    fn gather(&mut self) -> Result<()> {
        let deadline = Instant::now() + LONGEST_CHASE;
        loop {
            let (mut awaited, mut refusal) = (Vec::new(), None);
            let mut running = target::threads(self.process);
            let stopped: std::collections::HashSet<Pid> = self.threads.iter().map(|thread| thread.id).collect();
            running.retain(|id| !stopped.contains(id));
            // The first thread comes last: once it is traced, ignored signals wake the others too.
            for id in running.into_iter().rev() {
                match ptrace::seize(id, ptrace::Options::PTRACE_O_TRACESYSGOOD) {
                    Ok(()) => {
                        let _ = ptrace::interrupt(id);
                        awaited.push(id);
                    }
                    Err(error) if error == Errno::ESRCH || target::is_dead(id) => {}
                    Err(_) => {
                        refusal = Some(target::refusal(id));
                        break;
                    }
                }
            }
            self.await_stops(awaited)?;
            refusal.map_or(Ok(()), Err)?;
            ensure!(!self.memory.is_gone(), "it has exited or replaced its program");
            if !self.threads.is_empty() && self.threads.len() == target::thread_count(self.process) {
                return Ok(());
            }
            ensure!(Instant::now() < deadline, NotNow("its threads come and go too quickly".into()));
        }
    }

    fn await_stops(&mut self, mut awaited: Vec<Pid>) -> Result<()> {
        let mut last_stop = Instant::now();
        loop {
            let before = awaited.len();
            awaited.retain(|&id| poll(id).is_none_or(|event| !self.is_settled_by(id, event)));
            let Some(&late) = awaited.first() else { return Ok(()) };
            if !await_news() {
                // The exit of a first thread is not reported while others live.
                awaited.retain(|&id| id != self.process || !target::is_dead(id));
            }
            if awaited.len() < before {
                last_stop = Instant::now();
            } else if last_stop.elapsed() > LONGEST_WAIT {
                bail!(NotNow(format!("thread {late} is in a system call that cannot be interrupted")));
            }
        }
    }

    /// Deals with an event, and says whether the thread need be waited for no longer. Requests fail
    /// only for a thread that has been killed, whose exit is then still to come.
    fn is_settled_by(&mut self, id: Pid, event: Event) -> bool {
        let Ok(mut registers) = ptrace::getregs(id) else { return matches!(event, Event::Gone) };
        if interrupted::excuse(&mut registers) {
            let _ = ptrace::setregs(id, registers);
        }
        if let Event::Signal(signal) = event {
            // This stop has used up the interruption. The next comes before the handler's first step.
            let _ = ptrace::interrupt(id);
            let _ = request(libc::PTRACE_CONT, id, 0, signal as usize);
            return false;
        }
        self.threads.push(Thread { id, registers });
        true
    }

    /// Lets only the awkward threads run, a moment at a time, until none is. Returns one that still
    /// is when time is up. The rest stay stopped, so they cannot become awkward again. `test` gives
    /// each round's way of telling.
    pub fn settle<F: Fn(&Thread) -> bool>(&mut self, test: impl Fn(&Memory) -> Result<F>) -> Result<Option<Pid>> {
        let (mut settled, deadline) = (0, Instant::now() + NUDGING);
        loop {
            let awkward = test(&self.memory)?;
            let nudged: Vec<Thread> = self.threads.extract_if(settled.., |thread| awkward(thread)).collect();
            let Some(first) = nudged.first().map(|thread| thread.id) else { return Ok(None) };
            if Instant::now() > deadline {
                self.threads.extend(nudged);
                return Ok(Some(first));
            }
            settled = self.threads.len();
            // Unlike continuing, detaching restarts an interrupted call from any kind of stop.
            nudged.iter().try_for_each(|thread| ptrace::detach(thread.id, None))?;
            std::thread::sleep(NUDGE);
            self.gather()?;
        }
    }

    /// The process's mappings.
    pub fn maps(&self) -> Result<Vec<procfs::process::MemoryMap>> {
        target::maps(self.threads[0].id)
    }
}
