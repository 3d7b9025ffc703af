//! The options of `translate`.

use super::{Listings, Stats, Target};
use clap::Args;
use sle_abi::setup::{Elide, Options};
use sle_abi::whole::{self, Analysis};
use std::path::PathBuf;

pub const NOTES: &str = "\
Examples:
  sle-run translate --count gzip -9 big.txt
  sle-run translate --trace accesses.txt ./small-test
  sle-run translate --count --pid 4242 --duration 10

Children are translated too. The exit status is the program's, or 0 with --pid.";

/// The cache's least and greatest size, in kibibytes.
const CACHE_SIZES: std::ops::RangeInclusive<u32> = 256..=1 << 20;

#[derive(Args)]
pub struct Translate {
    /// Count the instructions that run
    #[arg(long, conflicts_with = "trace")]
    pub count: bool,

    /// Write a line to FILE for every memory access
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Empty the code cache whenever it reaches this size, such as 512K or 64M [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = kibibytes)]
    cache_size: Option<u32>,

    #[command(flatten)]
    pub stats: Stats,

    #[command(flatten)]
    pub listings: Listings,

    #[command(flatten)]
    pub target: Target,
}

impl Translate {
    /// What the runtime is told.
    pub fn options(&self) -> Options {
        let analysis = match (self.count, &self.trace) {
            (true, _) => Analysis::Counter,
            (_, Some(_)) => Analysis::Tracer,
            _ => Analysis::None,
        };
        let whole =
            whole::Options { analysis, cache_kibibytes: self.cache_size.unwrap_or(0), ..whole::Options::default() };
        Options { elide: Elide::Whole, whole, ..self.listings.options() }
    }

    /// Whether there is anything to do once the program has ended.
    pub fn wants_report(&self) -> bool {
        self.count || self.trace.is_some() || self.stats.are_wanted() || self.listings.are_wanted()
    }
}

fn kibibytes(text: &str) -> Result<u32, &'static str> {
    let (number, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    let scale = match unit.to_ascii_uppercase().trim_end_matches('B').trim_end_matches('I') {
        "K" => Some(1),
        "M" => Some(1 << 10),
        "G" => Some(1 << 20),
        _ => None,
    };
    let size = number.parse::<u32>().ok().zip(scale).and_then(|(number, scale)| number.checked_mul(scale));
    size.filter(|size| CACHE_SIZES.contains(size)).ok_or("give a size from 256K to 1G, with its unit")
}
