//! `sle-run profile` and `sle-run report`.

mod reports;
mod spaces;
pub mod unwind;

use crate::attach::{self, Session};
use crate::board::SharedBoard;
use crate::cli;
use crate::described::{Locks, Subject};
use crate::launch::Program;
use crate::monitor;
use crate::report::ticks;
use crate::supervisor::Plan;
use anyhow::{Context, Result};
use nix::unistd::Pid;
use reports::Reports;
use sle_abi::recording::Recording;
use sle_profiler::analysis::Analyst;
use sle_profiler::profile::{Profile, Run};
use sle_profiler::saved;
use spaces::Spaces;
use std::ffi::c_int;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

/// How often the lanes of a launched program are emptied.
const TICK: Duration = Duration::from_millis(20);
const PROGRESS_TICK: Duration = Duration::from_millis(500);
/// Tracing rests for this many times as long as analysing it took.
const REST: u64 = 40;
const CLEAR_LINE: &str = "\r\x1b[K";

/// Keeps up with a recording while the program runs.
struct Observer<'a> {
    recording: &'a Recording,
    analyst: Analyst<'a>,
    spaces: Spaces<'a>,
    run: Run,
    started: Instant,
    /// When progress was last shown, if it is to be.
    shown: Option<Instant>,
}

impl<'a> Observer<'a> {
    /// `started` is a moment on both clocks from before anything was recorded.
    fn new(
        board: &'a SharedBoard,
        arguments: &cli::Profile,
        started: (Instant, u64),
        command: Vec<String>,
    ) -> Result<Self> {
        let recording = board.recording().context("the board has no recording")?;
        let root = arguments.target.pid.map_or("/".to_owned(), |pid| format!("/proc/{pid}/root"));
        let cores = nix::sched::sched_getaffinity(Pid::from_raw(arguments.target.pid.unwrap_or(0)));
        let cores = cores
            .map_or(0, |set| (0..nix::sched::CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true)).count());
        let (granularity, phases) = (arguments.granularity, arguments.phases);
        Ok(Self {
            recording,
            analyst: Analyst::new(recording, started.1, granularity),
            spaces: Spaces::new(board, root.into()),
            run: Run { command, cores: cores as u32, granularity, phases, ..Run::default() },
            started: started.0,
            shown: (crate::can_redraw() && !arguments.reports.quiet).then_some(started.0),
        })
    }

    fn tick(&mut self) {
        let before = ticks();
        self.analyst.catch_up(&mut self.spaces, before);
        // Reading a large file's symbols, which happens once, must not stop tracing for long.
        let rest = REST * ticks().saturating_sub(before).min(1 << 26);
        let rests_until = &self.recording.cycle.analyst_rests_until;
        if rest > 1 << 22 {
            rests_until.set(rests_until.get().max(before).saturating_add(rest));
        }
        if let Some(shown) = self.shown.as_mut().filter(|shown| shown.elapsed() >= PROGRESS_TICK) {
            let ((sections, contended), seconds) = (self.analyst.progress(), self.started.elapsed().as_secs());
            // The cursor stays at the start, so that the program's own lines overwrite this one.
            let line = format!("{CLEAR_LINE}sle-run: {seconds} s, {sections} sections, {contended} contended\r");
            let _ = std::io::stderr().write_all(line.as_bytes());
            *shown = Instant::now();
        }
    }

    /// The profile of a run that came to this `ending` at that moment.
    fn finish(mut self, ending: String, ended: (Instant, u64), board: &SharedBoard) -> Profile {
        if self.shown.is_some_and(|shown| shown != self.started) {
            let _ = std::io::stderr().write_all(CLEAR_LINE.as_bytes());
        }
        if board.journal().overflowed() {
            self.run.notes.push("There were too many modules to list, so some code has no names.".to_owned());
        }
        let run = Run { ending, seconds: (ended.0 - self.started).as_secs_f64(), ..self.run };
        self.analyst.finish(&mut self.spaces, run, ended.1)
    }
}

fn now() -> (Instant, u64) {
    (Instant::now(), ticks())
}

/// Profiles a program or a process, and returns our exit status.
pub fn run(arguments: &cli::Profile) -> Result<c_int> {
    arguments.target.pid.map_or_else(|| launch(arguments), |pid| attach(arguments, Pid::from_raw(pid)))
}

fn launch(arguments: &cli::Profile) -> Result<c_int> {
    let program = match Program::find(&arguments.target.command) {
        Ok(program) => program,
        Err(status) => return Ok(status),
    };
    let locks = Locks::load(arguments.locks.as_deref(), &Subject::Command(&arguments.target.command), true)?;
    let (reports, options) = (Reports::open(&arguments.reports)?, arguments.options());
    let board = SharedBoard::new(&options)?;
    let command = arguments.target.command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    let mut observer = Observer::new(&board, arguments, now(), command)?;
    let plan = Plan { locks, ..Plan::new(options, &board) };
    let ending = monitor::run(|| program.start(&plan), Some(TICK), || observer.tick())?;
    reports.write(&observer.finish(ending.to_string(), now(), &board), &mut std::io::stderr())?;
    Ok(ending.imitate())
}

fn attach(arguments: &cli::Profile, process: Pid) -> Result<c_int> {
    let locks = Locks::load(arguments.locks.as_deref(), &Subject::Process(process.as_raw()), true)?;
    let reports = Reports::open(&arguments.reports)?;
    let command = procfs::process::Process::new(process.as_raw()).and_then(|process| process.cmdline());
    let started = now();
    let mut session = Session::begin(process, &attach::Plan { options: arguments.options(), store: None, locks })?;
    tracing::info!("attached");
    let board = session.board().clone();
    let mut observer = Observer::new(&board, arguments, started, command.unwrap_or_default())?;
    let ending = match session.wait(arguments.target.duration, || observer.tick()) {
        attach::Ending::TimeUp | attach::Ending::Signalled => "still running",
        attach::Ending::Exited => "exited",
        attach::Ending::Replaced => "replaced its program",
        attach::Ending::Displaced => "taken over by another sle-run",
    };
    let detached = session.end();
    reports.write(&observer.finish(ending.to_owned(), now(), &board), &mut std::io::stderr())?;
    detached.map(|()| 0)
}

/// Renders a saved profile again.
pub fn report(arguments: &cli::Report) -> Result<c_int> {
    let (path, mut bytes) = (arguments.file.display(), Vec::new());
    std::fs::File::open(&arguments.file)
        .and_then(|file| file.take(saved::MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {path}; name a file that sle-run profile --json wrote"))?;
    let profile = saved::read(&bytes).with_context(|| path.to_string())?;
    Reports::open(&arguments.reports)?.write(&profile, &mut std::io::stdout()).map(|()| 0)
}
