//! Child processes. Each leads its own process group and has a time limit, after which the whole
//! group is killed.

use std::fmt;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{SigHandler, Signal, killpg, signal};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use tempfile::NamedTempFile;
use wait_timeout::ChildExt;

const DEFAULT_LIMIT: Duration = Duration::from_secs(30);

/// Runs a command to its end with no input.
pub fn run(command: &mut Command) -> Outcome {
    Process::start(command).finish()
}

/// A running child. Its output goes to files, so that it never blocks on a full pipe.
pub struct Process {
    child: Child,
    description: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    started: Instant,
    limit: Duration,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with_input(command, Stdio::null())
    }

    pub fn start_with_input(command: &mut Command, input: impl Into<Stdio>) -> Self {
        // A shell starts a background job with Ctrl-C ignored, which children would inherit.
        // SAFETY: no handler is installed.
        unsafe { signal(Signal::SIGINT, SigHandler::SigDfl) }.expect("a default action");
        let capture = || NamedTempFile::new().expect("a file for output");
        let handle = |file: &NamedTempFile| -> File { file.reopen().expect("a second handle") };
        let (stdout, stderr) = (capture(), capture());
        let description = format!("{command:?}");
        let child = command
            .stdin(input)
            .stdout(handle(&stdout))
            .stderr(handle(&stderr))
            .process_group(0)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {description}: {error}"));
        Self { child, description, stdout, stderr, started: Instant::now(), limit: DEFAULT_LIMIT }
    }

    pub fn with_limit(mut self, limit: Duration) -> Self {
        self.limit = limit;
        self
    }

    /// The process's id, which is also that of its group.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    /// Polls until `ready` yields a value, and panics at the time limit.
    pub fn wait_until<T>(&self, event: &str, mut ready: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(value) = ready() {
                return value;
            }
            assert!(
                self.started.elapsed() < self.limit,
                "timed out waiting until {event}: {}\n{}",
                self.description,
                text(&read(&self.stderr)),
            );
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// What it has printed so far.
    pub fn output(&self) -> String {
        text(&read(&self.stdout))
    }

    pub fn wait_for_output(&self, expected: &str) {
        self.wait_for_text(&self.stdout, expected);
    }

    pub fn wait_for_notice(&self, expected: &str) {
        self.wait_for_text(&self.stderr, expected);
    }

    fn wait_for_text(&self, stream: &NamedTempFile, expected: &str) {
        self.wait_until(&format!("it prints {expected:?}"), || {
            let status =
                waitid(Id::Pid(self.pid()), WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT);
            let (found, errors) = (text(&read(stream)).contains(expected), text(&read(&self.stderr)));
            assert!(
                found || status == Ok(WaitStatus::StillAlive),
                "{status:?} before {expected:?}: {}\n{errors}",
                self.description
            );
            found.then_some(())
        });
    }

    pub fn finish(mut self) -> Outcome {
        let remaining = self.limit.saturating_sub(self.started.elapsed());
        let status = self.child.wait_timeout(remaining).expect("a child");
        let raw_stdout = read(&self.stdout);
        Outcome {
            description: self.description.clone(),
            status,
            stdout: text(&raw_stdout),
            raw_stdout,
            stderr: text(&read(&self.stderr)),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Until the leader is reaped, no other group can have its id.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

fn read(file: &NamedTempFile) -> Vec<u8> {
    fs::read(file).expect("captured output")
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub struct Outcome {
    description: String,
    /// `None` if the process reached its time limit.
    pub status: Option<ExitStatus>,
    pub stdout: String,
    pub raw_stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    pub fn code(&self) -> Option<i32> {
        self.status?.code()
    }

    /// Whether a self-checking program found nothing wrong.
    pub fn passed(&self) -> bool {
        self.code() == Some(0) && self.stdout == "ok\n"
    }

    /// Whether standard error holds one line from `sle-run` and nothing else.
    pub fn has_one_notice(&self) -> bool {
        self.stderr.starts_with("sle-run: ") && self.stderr.lines().count() == 1
    }

    #[track_caller]
    pub fn assert_success(&self) {
        assert_eq!(self.code(), Some(0), "{self}");
    }

    #[track_caller]
    pub fn assert_passed_quietly(&self) {
        assert!(self.passed() && self.stderr.is_empty(), "{self}");
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_LINES: usize = 40;
        match self.status {
            Some(status) => writeln!(formatter, "{}\n{status}", self.description)?,
            None => writeln!(formatter, "{}\ntimed out", self.description)?,
        }
        for (name, stream) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
            let skipped = stream.lines().count().saturating_sub(SHOWN_LINES);
            for line in stream.lines().skip(skipped) {
                writeln!(formatter, "{name}: {line:.300}")?;
            }
        }
        Ok(())
    }
}
