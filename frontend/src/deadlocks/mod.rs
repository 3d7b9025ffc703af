//! `sle-run deadlocks`. The runtime finds cycles and ends or recovers the program by itself; this side gives
//! names to what it found, and looks for what needs the whole run or a view from outside.

mod gate;
mod hung;
mod inversions;
mod records;
mod report;
mod spaces;
mod tasks;

pub use gate::gate;

use crate::attach::target;
use crate::board::SharedBoard;
use crate::launch::Program;
use crate::names::Names;
use crate::report::Output;
use crate::supervisor::Plan;
use crate::{cli, monitor, say};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use records::Record;
use report::{Finding, Kind};
use sle_abi::deadlocks::{NESTING_ROOM, STATUS, Topic};
use std::collections::{HashMap, HashSet};
use std::ffi::c_int;
use std::path::Path;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

/// How often the journal of a launched program is read.
const TICK: Duration = Duration::from_millis(100);

/// Watches a program or explains a process, and returns our exit status.
pub fn run(arguments: &cli::Deadlocks) -> Result<c_int> {
    let open = || Output::open_any(&arguments.json);
    if let Some(process) = arguments.pid.map(Pid::from_raw) {
        ensure!(
            !arguments.recover,
            "--recover needs savepoints from before the deadlock, so it cannot be used with --pid; \
             start the program with sle-run deadlocks --recover PROGRAM"
        );
        let json = open()?;
        let findings = hung::explain(process).with_context(|| format!("cannot examine process {process}"))?;
        return report::conclude(&findings, json).map(|hangs| if hangs { STATUS } else { 0 });
    }
    let program = match Program::find(&arguments.command) {
        Ok(program) => program,
        Err(status) => return Ok(status),
    };
    let (json, options) = (open()?, arguments.options());
    let board = SharedBoard::new(&options)?;
    let (plan, mut watch) = (Plan::new(options, &board), Watch::new(&board));
    let ending = monitor::run(|| program.start(&plan), Some(TICK), || watch.tick())?;
    Ok(if report::conclude(&watch.finish(), json)? { STATUS } else { ending.imitate() })
}

/// Keeps up with the findings of a launched program.
struct Watch<'a> {
    board: &'a SharedBoard,
    names: Names,
    /// How much of the journal has been read.
    read: u64,
    /// The keys of the findings that have been printed.
    told: HashSet<u64>,
    /// For the key of each self-deadlock: how the process's other threads slept at the last tick, if all did.
    stuck: HashMap<u64, Option<Vec<tasks::Sleeper>>>,
    /// The keys of those for which the process was ended.
    fatal: HashSet<u64>,
}

impl<'a> Watch<'a> {
    fn new(board: &'a SharedBoard) -> Self {
        let (names, read, told, stuck, fatal) = Default::default();
        Self { board, names, read, told, stuck, fatal }
    }

    fn tick(&mut self) {
        let used = self.board.journal_used.load(Acquire);
        if used == self.read && self.stuck.is_empty() {
            return;
        }
        // A record that is still being written is met the next time.
        self.read = if self.board.journal().is_settled() { used } else { 0 };
        for record in records::read(self.board, |topic| topic != Topic::Nesting) {
            if self.told.insert(record.key) {
                self.name(&record).inspect(|finding| say(finding));
            }
            if record.topic == Topic::SelfDeadlock && !self.fatal.contains(&record.key) {
                self.mind_self_deadlock(&record);
            }
        }
    }

    /// Some programs use a mutex as a semaphore, so a thread that waits for its own is in a deadlock only once
    /// no other thread is left to unlock it.
    fn mind_self_deadlock(&mut self, record: &Record) {
        if record.times <= record.times_over {
            self.stuck.insert(record.key, None);
            return;
        }
        let (process, thread) = (Pid::from_raw(record.process as i32), Pid::from_raw(record.parties[0].thread as i32));
        let others = target::threads(process).into_iter().filter(|&other| other != thread && !target::is_dead(other));
        let asleep: Option<Vec<_>> = others.map(|other| tasks::Sleeper::of(other).filter(|it| !it.is_timed)).collect();
        let before = self.stuck.insert(record.key, asleep.clone()).flatten();
        if asleep.is_some() && asleep == before && target::mapping(&self.board.file, 0).contains(&process) {
            let _ = kill(process, Signal::SIGKILL);
            self.stuck.remove(&record.key);
            self.fatal.insert(record.key);
            self.name(record).inspect(|finding| say(finding));
        }
    }

    fn name(&mut self, record: &Record) -> Option<Finding> {
        self.names.catch_up(self.board, Path::new("/"));
        let kind = match record.topic {
            Topic::SelfDeadlock if self.fatal.contains(&record.key) => Kind::Deadlock,
            Topic::Deadlock => Kind::Deadlock,
            Topic::Recovered => Kind::Recovered,
            Topic::SelfDeadlock => Kind::SelfDeadlock,
            Topic::StrayUnlock => Kind::StrayUnlock,
            Topic::Priority => Kind::PriorityInversion,
            Topic::Race => Kind::WriteRace,
            Topic::Nesting => return None,
        };
        Some(record.named(kind, &self.names))
    }

    /// Prints what is left to say once the program has ended, and returns every finding.
    fn finish(mut self) -> Vec<Finding> {
        let records: Vec<Record> = records::read(self.board, |_| true).collect();
        let mut findings = Vec::new();
        for record in &records {
            let Some(finding) = self.name(record) else { continue };
            if self.told.insert(record.key) {
                say(&finding);
            }
            findings.push(finding);
        }
        let (inversions, is_complete) = inversions::find(&records);
        for inversion in inversions {
            self.names.catch_up(self.board, Path::new("/"));
            findings.push(inversion.named(Kind::LockOrder, &self.names));
            findings.last().inspect(|finding| say(finding));
        }
        if !is_complete || self.board.journal_used.load(Acquire) >= NESTING_ROOM {
            say("locks were nested in too many different ways to compare them all; an inversion may have been missed");
        }
        if self.board.journal().overflowed() {
            say("the program had more to report than there was room for; the later part is missing");
        }
        let recoveries: u64 = findings.iter().filter(|it| it.kind == Kind::Recovered).map(|it| it.times).sum();
        if recoveries > 1 {
            say(format_args!("recovered from {recoveries} deadlocks in all"));
        }
        findings
    }
}
