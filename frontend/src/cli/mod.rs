//! The command line. A first word that names no subcommand starts a launch, and so does `--`.

mod deadlocks;
mod discover;
mod doctor;
mod manual;
mod profile;
mod races;
mod translate;

pub use deadlocks::Deadlocks;
pub use discover::Discover;
pub use doctor::Doctor;
pub use profile::{Profile, Report, Reports};
pub use races::Races;
pub use translate::Translate;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum, ValueHint};
use clap_complete::Shell;
use sle_abi::setup::{Elide, Options};
use sle_stm::order::Order;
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

const ATTACH_NOTES: &str = "\
Examples:
  sle-run attach 4242
  sle-run attach --duration 30 --stats 4242

On a terminal it shows what each lock is doing. The exit status is 0, or 125 if the process
could not be attached to or detached from.";

#[derive(Clone, Copy, ValueEnum)]
enum ElideChoice {
    /// Elide a contended lock for as long as that is measurably faster
    Auto,
    /// Speculate wherever it is safe, contended or not
    Always,
    /// Run sections from the code cache under their real locks
    Never,
}

#[derive(Clone, Copy, ValueEnum)]
enum OrderChoice {
    /// Exact unless an unlocked write races with a read in a section
    Sla,
    /// Exact for those programs too, and reports such races
    Strict,
}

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
    #[command(after_help = ATTACH_NOTES)]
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

#[derive(Args)]
pub struct Attach {
    #[command(flatten)]
    pub elision: Elision,

    /// Detach after this long, instead of at Ctrl-C or when the process exits
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub duration: Option<Duration>,

    /// The process's id
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pub pid: i32,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("give a number of seconds, such as 30 or 0.5")
}

#[derive(Args)]
pub struct Launch {
    #[command(flatten)]
    pub elision: Elision,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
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

// The options of every command that elides. A doc comment here would become that command's summary.
#[derive(Args)]
pub struct Elision {
    /// When to speculate
    #[arg(long, value_enum, default_value = "auto", value_name = "WHEN")]
    elide: ElideChoice,

    /// When a section's reads are checked
    #[arg(long, value_enum, default_value = "sla")]
    order: OrderChoice,

    /// Let sections work on private copies of heap pages; stores to those lose their order
    #[arg(long)]
    private_heap: bool,

    /// Always queue for a real lock, even where polling it is measurably faster
    #[arg(long)]
    no_poll: bool,

    /// Keep what this run learns in DIR, and start from what earlier runs left there
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub cache: Option<PathBuf>,

    /// Elide the verified locks in this description file too, as written by sle-run discover
    #[arg(long, value_name = "FILE")]
    pub locks: Option<PathBuf>,

    /// Abort this share of attempts at random points, to test rollback
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=100))]
    inject_aborts: u8,

    /// Say on standard error what became of each lock
    #[arg(long)]
    pub stats: bool,

    /// Write the same as JSON
    #[arg(long, value_name = "FILE")]
    pub stats_json: Option<PathBuf>,

    /// Write original and translated code side by side
    #[arg(long, value_name = "FILE")]
    pub dump: Option<PathBuf>,

    /// Name translated code for perf, in /tmp/perf-PID.map
    #[arg(long)]
    perf_map: bool,
}

impl Elision {
    /// What the runtime is told.
    pub fn options(&self) -> Options {
        Options {
            elide: match self.elide {
                ElideChoice::Auto => Elide::Auto,
                ElideChoice::Always => Elide::Always,
                ElideChoice::Never => Elide::Never,
            },
            order: match self.order {
                OrderChoice::Sla => Order::Sla,
                OrderChoice::Strict => Order::Strict,
            },
            private_heap: self.private_heap,
            no_poll: self.no_poll,
            inject_percent: self.inject_aborts,
            count: self.stats || self.stats_json.is_some(),
            dump: self.dump.is_some(),
            perf_map: self.perf_map,
            learn: self.cache.is_some(),
            ..Options::default()
        }
    }

    /// Whether there is anything to do once the program has ended.
    pub fn wants_report(&self) -> bool {
        let options = self.options();
        options.count || options.dump || options.perf_map || options.learn || options.order == Order::Strict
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
        print_and_exit(|out| {
            clap_complete::generate(shell, &mut Line::command(), "sle-run", out);
            Ok(())
        });
    }
    if line.manual {
        print_and_exit(|out| manual::write(Line::command(), out));
    }
    line.subcommand.unwrap_or(Command::Launch(line.launch))
}
