//! The options of `deadlocks`.

use clap::Args;
use sle_abi::setup::{Elide, Options};
use sle_stm::order::Order;
use std::ffi::OsString;
use std::path::PathBuf;

pub const NOTES: &str = "\
Examples:
  sle-run deadlocks ./server --port 8080
  sle-run deadlocks --recover --json locks.json ./server
  sle-run deadlocks --pid 4242

Reports go to standard error. The exit status is 66 after a deadlock that was not recovered from.
Otherwise it is the program's, or 0 with --pid.";

#[derive(Args)]
pub struct Deadlocks {
    /// Roll one thread of a deadlock back and let the program go on, instead of ending it
    #[arg(long)]
    pub recover: bool,

    /// Write the deadlocks and the warnings as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Explain a process that is already hung, and leave it as it is
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..), conflicts_with = "command")]
    pub pid: Option<i32>,

    /// The program and its arguments
    #[arg(required_unless_present = "pid", trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

impl Deadlocks {
    /// What the runtime is told.
    pub fn options(&self) -> Options {
        let elide = if self.recover { Elide::Recover } else { Elide::Deadlocks };
        // Under the strict order, barriers leave no load to be made later than the program made it.
        Options { elide, order: Order::Strict, ..Options::default() }
    }
}
