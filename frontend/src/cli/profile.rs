//! The options of `profile` and `report`.

use super::Target;
use clap::Args;
use sle_abi::setup::{Elide, Options};
use std::path::PathBuf;

pub const NOTES: &str = "\
Examples:
  sle-run profile --html locks.html ./server --port 8080
  sle-run profile --json locks.json --pid 4242 --duration 10

The table goes to standard error when the program ends, however it ends. The exit status is the
program's, or 0 with --pid.";

pub const REPORT_NOTES: &str = "\
Examples:
  sle-run report locks.json
  sle-run report --quiet --html locks.html --folded locks.txt locks.json

The table goes to standard output.";

#[derive(Args)]
pub struct Profile {
    #[command(flatten)]
    pub reports: Reports,

    /// The sections in each phase: timing, silent, tracing, silent
    #[arg(long, value_name = "T,S,R,S", default_value = "700,100,100,100", value_parser = phases)]
    pub phases: [u32; 4],

    /// Look for dependences in aligned units of this size
    #[arg(long, value_name = "BYTES", default_value_t = 8, value_parser = granularity)]
    pub granularity: u32,

    /// Profile the locks in this description file too, as written by sle-run discover
    #[arg(long, value_name = "FILE")]
    pub locks: Option<PathBuf>,

    #[command(flatten)]
    pub target: Target,
}

impl Profile {
    /// What the runtime is told.
    pub fn options(&self) -> Options {
        Options { elide: Elide::Profile, phases: self.phases, ..Options::default() }
    }
}

fn phases(text: &str) -> Result<[u32; 4], &'static str> {
    let counts: Option<Vec<u32>> = text.split([',', '/']).map(|count| count.trim().parse().ok()).collect();
    let counts = counts.and_then(|counts| <[u32; 4]>::try_from(counts).ok()).filter(|counts| counts[0] > 0);
    counts.ok_or("give four whole numbers of which the first is not zero, such as 700,100,100,100")
}

fn granularity(text: &str) -> Result<u32, &'static str> {
    text.parse()
        .ok()
        .filter(|&bytes: &u32| bytes.is_power_of_two() && bytes <= 4096)
        .ok_or("give a power of two from 1 to 4096")
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    pub reports: Reports,

    /// The saved profile
    pub file: PathBuf,
}

// The forms of a profile. A doc comment here would become a command's summary.
#[derive(Args)]
pub struct Reports {
    /// Save the profile as JSON, which `sle-run report` reads
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Write a self-contained web page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,

    /// Write the waiting as folded stacks, for flame graph tools
    #[arg(long, value_name = "FILE")]
    pub folded: Option<PathBuf>,

    /// Write the waiting for pprof
    #[arg(long, value_name = "FILE")]
    pub pprof: Option<PathBuf>,

    /// Write the timeline as a Perfetto trace
    #[arg(long, value_name = "FILE")]
    pub perfetto: Option<PathBuf>,

    /// Show neither progress nor the table
    #[arg(long, short)]
    pub quiet: bool,
}
