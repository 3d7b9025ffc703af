//! The command line.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, value_parser};

use crate::column::Column;

const AFTER_HELP: &str = "\
Groups:
  workloads   corpus/workloads, in every column
  crowded     the same at 16 threads
  idle        programs with nothing to gain: tree on one thread, pigz, xz
  programs    Kyoto Cabinet's tests, db_bench, memcached, SQLite
  profiler    the workloads' verdicts beside their gains, and what profiling costs
  overhead    start-up time and peak memory that sle-run adds
  attach      the pause and the speed when attaching to a running tree; name it in full

Examples:
  sle-bench workloads --chart speed.svg
  sle-bench --threads 8 --columns sle-run workloads/tree programs
  sle-bench --columns one-thread-elided workloads
  sle-bench compare --one-thread './vacation -c1' --many-threads './vacation -c2'";

/// Times programs natively and under sle-run, in interleaved rounds, checking every result
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP, disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub verb: Option<Verb>,

    /// Run only the cases whose GROUP/NAME contains one of these
    #[arg(value_name = "FILTER")]
    pub filters: Vec<String>,

    /// How many threads the built-in programs use
    #[arg(long, global = true, value_name = "N", default_value_t = 2, value_parser = value_parser!(u32).range(1..))]
    pub threads: u32,

    #[command(flatten)]
    pub measuring: Measuring,

    /// Measure this sle-run instead of building one
    #[arg(long, global = true, value_name = "PATH")]
    pub sle_run: Option<PathBuf>,

    /// Give up on a run after this long
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 120, value_parser = value_parser!(u64).range(1..=86_400))]
    pub time_limit: u64,

    /// Name the selected cases and run nothing
    #[arg(long)]
    pub list: bool,
}

// What the built-in cases and `compare` share. A doc comment here would replace theirs in the help.
#[derive(Args)]
pub struct Measuring {
    /// How often each case runs in each column
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=100_000))]
    pub rounds: u32,

    /// Measure only these columns, and what they are compared with: one-thread for one-thread-elided,
    /// and native unless only those two are named
    #[arg(long, value_delimiter = ',')]
    pub columns: Vec<Column>,

    /// Draw the speed-ups as SVG
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,

    /// Write every measurement as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Also print the --stats of one more run of each timed case
    #[arg(long)]
    pub explain: bool,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Measure programs of your own, each given as a command with one thread and one with many
    #[command(after_help = crate::compare::AFTER_HELP)]
    Compare {
        #[command(flatten)]
        programs: Box<crate::compare::Arguments>,
        #[command(flatten)]
        measuring: Measuring,
    },
    /// Show one program natively and under sle-run
    Demo,
    /// Time a whole-program mode, and any other tools, against native runs
    Slowdown(crate::slowdown::Arguments),
}

/// Parses the command line, and refuses what `compare` would otherwise silently ignore.
pub fn parse() -> Arguments {
    let mut command = Arguments::command();
    let matches = command.get_matches_mut();
    if matches.subcommand_name() == Some("compare") {
        for id in ["rounds", "columns", "chart", "json", "explain", "threads", "list", "filters"] {
            if matches.value_source(id) != Some(ValueSource::CommandLine) {
                continue;
            }
            let message = match id {
                "threads" => "compare takes no --threads; put the count in the --many-threads command".to_owned(),
                "list" | "filters" => "--list and filters are for the built-in cases; leave them out".to_owned(),
                _ => format!("put --{id} after the word compare"),
            };
            command.error(ErrorKind::ArgumentConflict, message).exit();
        }
    }
    Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}
