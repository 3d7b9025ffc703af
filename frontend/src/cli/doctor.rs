//! The options of `doctor`.

use clap::Args;
use std::path::PathBuf;

pub const NOTES: &str = "\
Examples:
  sle-run doctor
  sle-run doctor ./server
  sle-run doctor --pid 4242

The program is read, not run, and a process is not stopped. The exit status is 1 if a check
fails, and otherwise 0.";

#[derive(Args)]
pub struct Doctor {
    /// Check a running process, with the libraries that it has loaded
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..), conflicts_with = "program")]
    pub pid: Option<i32>,

    /// Be the program of the trial run
    #[arg(long, hide = true)]
    pub rehearse: bool,

    /// Also say which of this program's locks can be elided
    #[arg(value_hint = clap::ValueHint::CommandName)]
    pub program: Option<PathBuf>,
}
