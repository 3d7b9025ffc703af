//! The ways in which each build is run, and what counts as passing.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use crate::directives::Directives;
use crate::support::process::{Outcome, run};
use crate::support::sle_run;
use crate::support::stats::StatsFile;

const STRICT_ORDER: &str = "--order=strict";

#[derive(Clone, Copy)]
pub struct Mode {
    pub name: &'static str,
    launch: Launch,
}

#[derive(Clone, Copy)]
enum Launch {
    Native,
    Plain(&'static [&'static str]),
    /// With statistics, which must meet the program's expectations.
    Counted(&'static [&'static str]),
    /// Wholly from the cache, as its statistics must show.
    Whole(&'static [&'static str]),
    /// With a report on standard error.
    Reporting(&'static [&'static str]),
}

const MODES: &[Mode] = &[
    Mode::new("native", Launch::Native),
    Mode::new("auto", Launch::Plain(&["--elide=auto"])),
    Mode::new("always", Launch::Counted(&["--elide=always"])),
    Mode::new("never", Launch::Plain(&["--elide=never"])),
    Mode::new("strict", Launch::Plain(&["--elide=always", STRICT_ORDER])),
    Mode::new("inject", Launch::Plain(&["--elide=always", "--inject-aborts=30"])),
    Mode::new("tagged", Launch::Counted(&["--elide=always", "--private-heap"])),
    Mode::new("ahead", Launch::Plain(&["--elide=always", "--only=run-ahead"])),
    // Most executions of a section are traced, and some are timed.
    Mode::new("profile", Launch::Plain(&["profile", "--quiet", "--phases=2,0,8,0"])),
    Mode::new("translate", Launch::Whole(&["translate"])),
    // A tool's code in every block, and a cache that most programs fill.
    Mode::new("flushed", Launch::Whole(&["translate", "--count", "--cache-size=256K"])),
    Mode::new("discover", Launch::Reporting(&["discover"])),
    Mode::new("deadlocks", Launch::Plain(&["deadlocks"])),
    Mode::new("recover", Launch::Plain(&["deadlocks", "--recover"])),
];

impl Mode {
    const fn new(name: &'static str, launch: Launch) -> Self {
        Self { name, launch }
    }

    /// The modes that `SLE_TEST_MODES` lists, or all of them.
    pub fn selected() -> Vec<Self> {
        let Ok(names) = env::var("SLE_TEST_MODES") else {
            return MODES.to_vec();
        };
        let find = |name| MODES.iter().copied().find(|mode| mode.name == name);
        names.split(',').map(|name| find(name).unwrap_or_else(|| panic!("no mode is called {name:?}"))).collect()
    }

    /// Whether sections may run as transactions.
    pub fn speculates(&self) -> bool {
        ["auto", "always", "strict", "inject", "tagged", "ahead"].contains(&self.name)
    }

    /// The slower tools and the rarer options take one optimisation level, unless they are asked for by name.
    pub fn suits(&self, program: &str) -> bool {
        !["tagged", "ahead", "profile", "flushed", "discover", "deadlocks", "recover"].contains(&self.name)
            || program.ends_with("/O2")
            || env::var_os("SLE_TEST_MODES").is_some()
    }

    pub fn check(&self, command_line: &[PathBuf], directives: &Directives) -> Result<(), String> {
        match self.launch {
            Launch::Native => {
                let outcome = run(Command::new(&command_line[0]).args(&command_line[1..]));
                verdict(&outcome, outcome.stderr.is_empty())
            }
            Launch::Plain(options) => check_launched(sle_run(options), command_line, directives),
            Launch::Reporting(options) => {
                let outcome = run(sle_run(options).args(command_line));
                verdict(&outcome, outcome.stderr.starts_with("sle-run: locks"))
            }
            Launch::Whole(options) => {
                let file = StatsFile::new();
                let outcome = run(file.sle_run(options).args(command_line));
                verdict(&outcome, outcome.stderr.lines().all(|line| line.ends_with(" instructions")))?;
                let stats = file.try_read()?;
                (stats.blocks_translated > 0).then_some(()).ok_or(format!("{command_line:?} ran natively"))
            }
            Launch::Counted(options) => {
                let file = StatsFile::new();
                check_launched(file.sle_run(options), command_line, directives)?;
                directives.expectations.iter().try_for_each(|expectation| {
                    let stats = file.try_read()?;
                    if expectation.is_met_by(&stats) {
                        Ok(())
                    } else {
                        Err(format!("{command_line:?}\nexpected {expectation:?}: {stats:?}"))
                    }
                })
            }
        }
    }
}

fn check_launched(mut launcher: Command, command_line: &[PathBuf], directives: &Directives) -> Result<(), String> {
    let already_strict = launcher.get_args().any(|option| option == STRICT_ORDER);
    let elides = launcher.get_args().next().is_some_and(|first| first.as_encoded_bytes().starts_with(b"--"));
    if directives.needs_strict_order && !already_strict && elides {
        launcher.arg(STRICT_ORDER);
    }
    let outcome = run(launcher.args(command_line));
    let may_report_races = already_strict || (directives.needs_strict_order && elides);
    let stderr_is_right = if directives.expects_notice {
        outcome.has_one_notice()
    } else if launcher.get_args().next().is_some_and(|first| first == "deadlocks") {
        directives.allows_reports(&outcome.stderr)
    } else {
        may_report_races || outcome.stderr.is_empty()
    };
    verdict(&outcome, stderr_is_right)
}

fn verdict(outcome: &Outcome, stderr_is_right: bool) -> Result<(), String> {
    match (outcome.passed(), stderr_is_right) {
        (true, true) => Ok(()),
        (true, false) => Err(format!("wrong standard error from {outcome}")),
        (false, _) => Err(outcome.to_string()),
    }
}
