//! The ways in which each program is run, and what counts as passing.

use std::path::Path;
use std::process::Command;

use crate::program::LOCKS;
use crate::support::process::run;
use crate::support::sle_run;
use crate::support::stats::StatsFile;

/// Each lock begins about 1,000 sections, and only 250 of them before there is a second thread.
const FEWEST_ELIDED: u64 = 300;

pub enum Mode {
    Native,
    Plain(&'static [&'static str]),
    /// Falling back passes every other check, so here each lock's sections must be elided.
    Eliding(&'static [&'static str]),
    /// Likewise, they must be run ahead.
    RunningAhead,
}

pub const MODES: &[Mode] = &[
    Mode::Native,
    Mode::Eliding(&["--elide=always"]),
    Mode::Plain(&["--elide=always", "--order=strict"]),
    Mode::Plain(&["--elide=always", "--inject-aborts=30"]),
    Mode::Plain(&["--elide=always", "--private-heap"]),
    Mode::RunningAhead,
    Mode::Plain(&[]),
];

impl Mode {
    pub fn check(&self, program: &Path) -> Result<(), String> {
        match self {
            Self::Native => passes(&mut Command::new(program)),
            Self::Plain(options) => passes(sle_run(options).arg(program)),
            Self::Eliding(options) => {
                let file = StatsFile::new();
                let mut command = file.sle_run(options);
                passes(command.arg(program))?;
                let stats = file.try_read()?;
                for lock in LOCKS {
                    if stats.elided_of(lock) < FEWEST_ELIDED {
                        return Err(format!("{command:?}\nelided too few sections of {lock}: {stats:?}"));
                    }
                }
                Ok(())
            }
            Self::RunningAhead => {
                let file = StatsFile::new();
                let mut command = file.sle_run(&["--elide=always", "--only=run-ahead"]);
                passes(command.arg(program))?;
                let stats = file.try_read()?;
                if stats.elided > 0 || stats.ran_ahead < FEWEST_ELIDED * LOCKS.len() as u64 {
                    return Err(format!("{command:?}\nran too few sections ahead: {stats:?}"));
                }
                Ok(())
            }
        }
    }
}

/// The programs have no races, so even the strict order has nothing to report.
fn passes(command: &mut Command) -> Result<(), String> {
    let outcome = run(command);
    if outcome.passed() && outcome.stderr.is_empty() { Ok(()) } else { Err(outcome.to_string()) }
}
