//! The options of `discover`.

use super::Target;
use clap::{Args, ValueEnum, value_parser};
use sle_abi::setup::{Elide, Options};
use sle_abi::{discover, whole};
use std::path::PathBuf;

pub const NOTES: &str = "\
Examples:
  sle-run discover --save-locks server.locks ./server
  sle-run profile --locks server.locks ./server
  sle-run --locks server.locks ./server
  sle-run discover --json found.json --pid 4242 --duration 10

The report goes to standard error when the program ends, however it ends. The exit status is the
program's, or 0 with --pid.";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Variant {
    /// Every address that is touched is an object
    Island,
    /// An address becomes an object only by merging with another
    Original,
}

#[derive(Args)]
pub struct Discover {
    /// Write everything that was found as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Write the locks as a description file, for --locks
    #[arg(long, value_name = "FILE")]
    pub save_locks: Option<PathBuf>,

    /// List every region on a shared object, not only the suggestions
    #[arg(long)]
    pub all: bool,

    /// Say how the regions compare with the program's real sections
    #[arg(long)]
    pub score: bool,

    /// How objects begin
    #[arg(long, value_enum, default_value = "island")]
    variant: Variant,

    /// Merge addresses that a thread touches within this many accesses...
    #[arg(long, value_name = "T", default_value_t = 8, value_parser = value_parser!(u32).range(1..=256))]
    time: u32,

    /// ...and within this many bytes of each other
    #[arg(long, value_name = "D", default_value_t = 32, value_parser = value_parser!(u32).range(0..=4096))]
    distance: u32,

    /// End a region once this many accesses have gone elsewhere
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u32).range(1..=100_000))]
    gap: u32,

    /// Go on analysing every access of a thread that has long shown nothing new
    #[arg(long)]
    every_access: bool,

    #[command(flatten)]
    pub target: Target,
}

impl Discover {
    /// What the runtime is told.
    pub fn options(&self) -> Options {
        let Self { time, distance, gap, every_access, .. } = *self;
        let discover =
            discover::Options { time, distance, gap, islands: self.variant == Variant::Island, every_access };
        let whole = whole::Options { analysis: whole::Analysis::Discover, discover, ..whole::Options::default() };
        Options { elide: Elide::Whole, whole, ..Options::default() }
    }
}
