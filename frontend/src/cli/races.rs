//! The options of `races`.

use super::Target;
use clap::Args;
use sle_abi::setup::{Elide, Options};
use sle_abi::whole::{self, Analysis};
use std::ffi::OsString;
use std::path::PathBuf;

pub const NOTES: &str = "\
Examples:
  sle-run races ./server --port 8080
  sle-run races --full --error-exitcode=1 --sarif races.sarif ./unit-tests

Races are reported on standard error when the program ends. Compile with -g for source lines, and
so that loads and stores of atomic variables are recognised. Each line of a suppression file is
race:PATTERN, which matches a function, source file, module or variable; * stands for any text.";

#[derive(Args)]
pub struct Races {
    /// Watch every access, instead of cold code and a sample of hot code
    #[arg(long)]
    pub full: bool,

    /// Write the races as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Write the races as SARIF 2.1.0, for code scanners and editors
    #[arg(long, value_name = "FILE")]
    pub sarif: Option<PathBuf>,

    /// Leave out the races that a line of FILE matches; may be repeated
    #[arg(long, value_name = "FILE")]
    pub suppressions: Vec<PathBuf>,

    /// Exit with this status if a race is reported, instead of with the program's
    #[arg(long, value_name = "STATUS", value_parser = clap::value_parser!(u8).range(1..))]
    pub error_exitcode: Option<u8>,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

impl Races {
    /// What the runtime is told.
    pub fn options(&self) -> Options {
        let mut whole = whole::Options { analysis: Analysis::Races, ..whole::Options::default() };
        whole.races.full = self.full;
        Options { elide: Elide::Whole, whole, ..Options::default() }
    }

    /// A running process cannot be joined: what it has synchronised so far would be unknown.
    pub fn target(&self) -> Target {
        Target { pid: None, duration: None, command: self.command.clone() }
    }
}
