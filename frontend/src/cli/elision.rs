//! The options of a launch and of `attach`.

use super::{Listings, Stats, seconds};
use clap::{Args, ValueEnum, ValueHint};
use sle_abi::setup::{Elide, Options};
use sle_stm::order::Order;
use sle_stm::policy::Way;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

pub const ATTACH_NOTES: &str = "\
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

#[derive(Clone, Copy, ValueEnum)]
enum WayChoice {
    /// Run sections in parallel as transactions
    Elision,
    /// Run a section once to warm the cache, and then under its real lock
    RunAhead,
    /// Have waiters poll the real lock
    Polling,
}

#[derive(Args)]
pub struct Launch {
    #[command(flatten)]
    pub elision: Elision,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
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

    /// Always queue for a real lock, so that any gain is elision's; the same as --only=elision
    #[arg(long)]
    no_poll: bool,

    /// Never run a section ahead of its real lock to warm the cache
    #[arg(long)]
    no_run_ahead: bool,

    /// Try only this way against the plain lock
    #[arg(long, value_enum, value_name = "WAY", conflicts_with_all = ["no_poll", "no_run_ahead"])]
    only: Option<WayChoice>,

    /// Keep what this run learns in DIR, and start from what earlier runs left there
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub cache: Option<PathBuf>,

    /// Elide the verified locks in this description file too, as written by sle-run discover
    #[arg(long, value_name = "FILE")]
    pub locks: Option<PathBuf>,

    /// Abort this share of attempts at random points, to test rollback
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u8).range(0..=100))]
    inject_aborts: u8,

    #[command(flatten)]
    pub stats: Stats,

    #[command(flatten)]
    pub listings: Listings,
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
            forbidden: Way::ALL.map(|way| self.forbids(way)),
            inject_percent: self.inject_aborts,
            count: self.stats.are_wanted(),
            learn: self.cache.is_some(),
            ..self.listings.options()
        }
    }

    fn forbids(&self, way: Way) -> bool {
        let only = match self.only {
            Some(WayChoice::Elision) => Way::Elide,
            Some(WayChoice::RunAhead) => Way::RunAhead,
            Some(WayChoice::Polling) => Way::Poll,
            None if self.no_poll => Way::Elide,
            None => return self.no_run_ahead && way == Way::RunAhead,
        };
        way != only && way != Way::Lock
    }

    /// Whether there is anything to do once the program has ended.
    pub fn wants_report(&self) -> bool {
        let options = self.options();
        options.count || self.listings.are_wanted() || options.learn || options.order == Order::Strict
    }
}
