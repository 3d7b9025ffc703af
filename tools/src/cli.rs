//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand, value_parser};

use crate::column::Column;

const AFTER_HELP: &str = "\
Groups:
  workloads   corpus/workloads, in every column
  crowded     the same at 16 threads
  idle        programs with nothing to gain: tree on one thread, pigz, xz
  programs    kcprototest, db_bench, memcached, SQLite
  profiler    the workloads' verdicts beside their gains, and what profiling costs
  overhead    start-up time and peak memory that sle-run adds
  attach      the pause and the speed when attaching to a running tree; name it in full

Examples:
  sle-bench workloads --chart speed.svg
  sle-bench --threads 8 --columns sle-run workloads/tree programs";

/// Times programs natively and under sle-run, in interleaved rounds, checking every result
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP, disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub verb: Option<Verb>,

    /// Run only the cases whose GROUP/NAME contains one of these
    #[arg(value_name = "FILTER")]
    pub filters: Vec<String>,

    /// How many threads the programs use
    #[arg(long, global = true, value_name = "N", default_value_t = 2, value_parser = value_parser!(u32).range(1..))]
    pub threads: u32,

    /// How often each case runs in each column
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=100_000))]
    pub rounds: u32,

    /// Measure only these columns, and native, which the others are compared with
    #[arg(long, value_delimiter = ',')]
    pub columns: Vec<Column>,

    /// Measure this sle-run instead of building one
    #[arg(long, global = true, value_name = "PATH")]
    pub sle_run: Option<PathBuf>,

    /// Draw the speed-ups as SVG
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,

    /// Write every measurement as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Also print the --stats of one more run of each timed case
    #[arg(long)]
    pub explain: bool,

    /// Give up on a run after this long
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 120, value_parser = value_parser!(u64).range(1..=86_400))]
    pub time_limit: u64,

    /// Name the selected cases and run nothing
    #[arg(long)]
    pub list: bool,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Show one program natively and under sle-run
    Demo,
    /// Time a whole-program mode, and any other tools, against native runs
    Slowdown(crate::slowdown::Arguments),
}
