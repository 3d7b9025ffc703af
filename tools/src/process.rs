//! Child processes, timed and under a time limit. They stay in our process group, so that an
//! interrupt from the terminal ends them too.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use wait_timeout::ChildExt;

/// How long a process gets to end once it should.
const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(1);

/// A running child. Its output goes to files, so that nobody has to read it while it is timed.
pub struct Process {
    child: Child,
    description: String,
    stdout: File,
    stderr: File,
    started: Instant,
    limit: Duration,
}

/// What a child that succeeded left behind.
pub struct Output {
    pub elapsed: Duration,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Process {
    pub fn run(command: &mut Command, limit: Duration) -> Result<Output> {
        Self::start(command, limit)?.finish()
    }

    pub fn start(command: &mut Command, limit: Duration) -> Result<Self> {
        Self::start_with_errors(command, None, limit)
    }

    /// Standard error goes to `errors` if that is given, instead of being kept.
    pub fn start_with_errors(command: &mut Command, errors: Option<Stdio>, limit: Duration) -> Result<Self> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let description = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(errors.unwrap_or(stderr.try_clone()?.into()));
        let started = Instant::now();
        let child = command.spawn().with_context(|| format!("cannot start {description}"))?;
        Ok(Self { child, description, stdout, stderr, started, limit })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn deadline(&self) -> Instant {
        self.started + self.limit
    }

    /// Calls `look` every millisecond until it yields a value, the child ends, or time is up.
    pub fn watch<T>(&mut self, mut look: impl FnMut() -> Option<T>) -> Option<T> {
        while self.is_running() && self.elapsed() < self.limit {
            if let Some(value) = look() {
                return Some(value);
            }
            thread::sleep(POLL);
        }
        None
    }

    /// Follows the child to its end, and returns the peak resident size of its last program in KiB.
    /// `wait4` would not do: its figure includes what the process was before each `execve`.
    pub fn follow_memory(&mut self) -> Option<u64> {
        let (path, mut peak) = (format!("/proc/{}/status", self.child.id()), None);
        let read = || -> Option<u64> {
            let status = fs::read_to_string(&path).ok()?;
            status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()
        };
        self.watch(|| -> Option<()> {
            peak = read().or(peak);
            None
        });
        peak
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn terminate(&mut self) {
        if self.is_running() {
            let _ = kill(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGTERM);
        }
    }

    /// Waits for the child, which must succeed.
    pub fn finish(mut self) -> Result<Output> {
        let Some(status) = self.child.wait_timeout(self.limit.saturating_sub(self.elapsed()))? else {
            bail!("{} did not end within {} s", self.description, self.limit.as_secs());
        };
        let elapsed = self.elapsed();
        let stderr = String::from_utf8_lossy(&contents(&self.stderr)?).into_owned();
        ensure!(status.success(), "{} ended with {status}\n{}", self.description, stderr.trim_end());
        Ok(Output { elapsed, stdout: contents(&self.stdout)?, stderr })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // `sle-run --stats` can pass this on to its program, which it cannot do with `SIGKILL`.
        self.terminate();
        if !matches!(self.child.wait_timeout(GRACE), Ok(Some(_))) {
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

fn contents(mut file: &File) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes the supervisors that `sle-run` detaches our children, for [`reap_orphans`].
pub fn adopt_orphans() -> Result<()> {
    nix::sys::prctl::set_child_subreaper(true).context("cannot adopt detached processes")
}

/// Waits for what the last run detached, and returns the sum of their peak resident sizes in KiB.
/// No [`Process`] may be running.
pub fn reap_orphans() -> u64 {
    let (started, mut total) = (Instant::now(), 0);
    while started.elapsed() < GRACE {
        // SAFETY: the structure is plain numbers, and the kernel writes nothing else.
        let (reaped, usage) = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            (libc::wait4(-1, std::ptr::null_mut(), libc::WNOHANG, &mut usage), usage)
        };
        match reaped {
            ..0 => break,
            0 => thread::sleep(POLL),
            _ => total += usage.ru_maxrss.cast_unsigned(),
        }
    }
    total
}
