//! The command line. A first word that names no subcommand starts a launch, and so does `--`.

mod deadlocks;
mod discover;
mod doctor;
mod elision;
mod manual;
mod profile;
mod races;
mod translate;

pub use deadlocks::Deadlocks;
pub use discover::Discover;
pub use doctor::Doctor;
pub use elision::{Attach, Elision, Launch};
pub use profile::{Profile, Report, Reports};
pub use races::Races;
pub use translate::Translate;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueHint};
use clap_complete::Shell;
use sle_abi::setup::Options;
use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  sle-run ./server --port 8080      run it, eliding the locks where that pays
  sle-run --stats ./server          and say afterwards what became of each lock
  sle-run --cache ~/.cache/sle ./server
                                    start warm from what earlier runs learnt
  sle-run profile ./server          say which locks hurt, and whether elision would help
  sle-run attach 4242               elide in a running process until Ctrl-C
  sle-run doctor ./server           check this machine, and what in the program can be elided

The exit status is the program's; 125 is a failure of sle-run, 126 a program that cannot be
executed, and 127 one that was not found. SLE_RUN_LOG=debug logs what the launcher does.";

/// Runs an unmodified program's critical sections in parallel, as software transactions.
#[derive(Parser)]
#[command(name = "sle-run", version, after_help = EXAMPLES)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, disable_help_subcommand = true)]
struct Line {
    #[command(subcommand)]
    subcommand: Option<Command>,

    #[command(flatten)]
    launch: Launch,

    /// Print a script that completes sle-run's options in this shell
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<Shell>,

    /// Print the manual page, for man -l -
    #[arg(long, exclusive = true)]
    manual: bool,
}

/// What the user asked for.
#[derive(Subcommand)]
pub enum Command {
    #[command(skip)]
    Launch(Launch),
    /// Elide the locks of a process that is already running, and then leave it as it was
    #[command(after_help = elision::ATTACH_NOTES)]
    Attach(Attach),
    /// Say which locks hurt, who holds them, and whether elision would help
    #[command(after_help = profile::NOTES)]
    Profile(Profile),
    /// Show or convert a profile that was saved with --json
    #[command(after_help = profile::REPORT_NOTES)]
    Report(Report),
    /// Run every instruction of a program from the code cache, and count or trace it
    #[command(after_help = translate::NOTES)]
    Translate(Translate),
    /// Find locks that no symbol names, and regions of code that ought to be atomic
    #[command(after_help = discover::NOTES)]
    Discover(Discover),
    /// Find data races, watching a sample of the program's accesses or all of them
    #[command(after_help = races::NOTES)]
    Races(Races),
    /// Name the threads and locks of a deadlock, or recover from it
    #[command(after_help = deadlocks::NOTES)]
    Deadlocks(Deadlocks),
    /// Check that this machine can elide, and say what in a program can be elided
    #[command(after_help = doctor::NOTES)]
    Doctor(Doctor),
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("give a number of seconds, such as 30 or 0.5")
}

// What a command that only watches is to watch.
#[derive(Args)]
pub struct Target {
    /// Watch a process that is already running, and then leave it as it was
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..), conflicts_with = "command")]
    pub pid: Option<i32>,

    /// With --pid: stop after this long, instead of at Ctrl-C or when the process exits
    #[arg(long, value_name = "SECONDS", value_parser = seconds, conflicts_with = "command")]
    pub duration: Option<Duration>,

    /// The program and its arguments
    #[arg(required_unless_present = "pid", trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

// What can be said of a run.
#[derive(Args)]
pub struct Stats {
    /// Say on standard error what was translated, and what became of any locks
    #[arg(long = "stats")]
    pub in_words: bool,

    /// Write the same as JSON
    #[arg(long = "stats-json", value_name = "FILE")]
    pub as_json: Option<PathBuf>,
}

impl Stats {
    fn are_wanted(&self) -> bool {
        self.in_words || self.as_json.is_some()
    }
}

// What can be said of translated code. A doc comment here would become a command's summary.
#[derive(Args)]
pub struct Listings {
    /// Write original and translated code side by side
    #[arg(long, value_name = "FILE")]
    pub dump: Option<PathBuf>,

    /// Name translated code for perf, in /tmp/perf-PID.map
    #[arg(long)]
    perf_map: bool,
}

impl Listings {
    fn options(&self) -> Options {
        Options { dump: self.dump.is_some(), perf_map: self.perf_map, ..Options::default() }
    }

    fn are_wanted(&self) -> bool {
        self.dump.is_some() || self.perf_map
    }
}

fn print_and_exit(write: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> ! {
    let mut text = Vec::new();
    let written = write(&mut text).and_then(|()| std::io::stdout().write_all(&text));
    let written = written.inspect_err(|why| crate::say(format_args!("cannot write to standard output: {why}")));
    std::process::exit(written.map_or(crate::FAILURE, |()| 0))
}

/// Parses the command line, or exits.
pub fn parse() -> Command {
    let line = Line::try_parse().unwrap_or_else(|error| {
        if matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) {
            error.exit();
        }
        let text = error.to_string();
        let cause = text.lines().take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
        let cause: Vec<&str> = cause.map(str::trim).filter(|line| !line.is_empty()).collect();
        crate::say(format_args!("{}; see sle-run --help", cause.join(" ").trim_start_matches("error: ")));
        std::process::exit(crate::FAILURE)
    });
    if let Some(shell) = line.completions {
        print_and_exit(|out| manual::write_completions(shell, Line::command(), out));
    }
    if line.manual {
        print_and_exit(|out| manual::write(Line::command(), out));
    }
    line.subcommand.unwrap_or(Command::Launch(line.launch))
}
