//! `sle-bench compare`: turns the user's own programs, from the command line or a file, into cases.
//! They are then measured and shown like the built-in ones.

mod file;
mod line;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde::Deserialize;

pub use self::line::Line;
use crate::case::{Case, Group};
use crate::column::Column;

pub const AFTER_HELP: &str = "\
A program's commands must do the same total of work. They are split like shell words, but no shell
runs them: nothing is expanded or redirected. They run in the current folder, with no input. A status
other than zero fails the run.

Unless --columns says otherwise, the columns are one-thread, native, spin (if given), no-poll,
run-ahead, polling and sle-run. With one-thread and sle-run, the table also shows the speed of the
latter over the former.

A file has a table for each program, with the options from --one-thread to --expect as its keys:
  [vacation]
  one-thread = './vacation -c1'
  many-threads = './vacation -c2'
  time-after = 'Time = '

Examples:
  sle-bench compare --one-thread './vacation -c1' --many-threads './vacation -c2'
  sle-bench compare --file programs.toml --rounds 9 --chart speed.svg
  sle-bench compare --file programs.toml --columns one-thread-elided";

#[derive(Args)]
#[group(skip)]
pub struct Arguments {
    #[command(flatten)]
    entry: Entry,

    /// Measure all programs of this TOML file in one interleaved run, with their geometric mean
    #[arg(long, value_name = "FILE", conflicts_with = "Entry")]
    file: Option<PathBuf>,
}

// One program as the user wrote it. A file's keys are the options' names.
#[derive(Args, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, expecting = "a table for one program")]
struct Entry {
    /// The command that does the work with one thread
    #[arg(long, value_name = "COMMAND", required_unless_present = "file")]
    #[serde(alias = "one_thread")]
    one_thread: Option<String>,

    /// The command that does the same work with many threads
    #[arg(long, value_name = "COMMAND", required_unless_present = "file")]
    #[serde(alias = "many_threads")]
    many_threads: Option<String>,

    /// The many-thread command for a build with a spin lock
    #[arg(long, value_name = "COMMAND")]
    spin: Option<String>,

    /// What to call the program [default: its file's name]
    #[arg(long)]
    name: Option<String>,

    /// Take the seconds from the first number that the program prints after this, instead of timing the whole process
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    #[serde(alias = "time_after")]
    time_after: Option<String>,

    /// Fail a run that does not print this, on standard output or standard error
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    expect: Option<String>,
}

/// One program, checked before anything is built or run.
pub struct Commands {
    pub name: String,
    pub one_thread: Line,
    pub many_threads: Line,
    pub spin: Option<Line>,
    pub time_after: Option<String>,
    pub expect: Option<String>,
}

impl Commands {
    fn new(entry: Entry) -> Result<Self> {
        for (key, text) in [("name", &entry.name), ("time-after", &entry.time_after), ("expect", &entry.expect)] {
            ensure!(text.as_deref() != Some(""), "{key} is empty; give it a text or leave it out");
        }
        let line = |key: &str, text: Option<String>| {
            let text =
                text.with_context(|| format!("{key} is missing; add a line like {key} = './program ARGUMENTS'"))?;
            Line::parse(&text).with_context(|| format!("cannot use the {key} command {text:?}"))
        };
        let one_thread = line("one-thread", entry.one_thread)?;
        let many_threads = line("many-threads", entry.many_threads)?;
        let spin = if entry.spin.is_some() { Some(line("spin", entry.spin)?) } else { None };
        let file_name = many_threads.program.file_name().unwrap_or_default();
        let name = entry.name.unwrap_or_else(|| file_name.to_string_lossy().into_owned());
        ensure!(!name.contains(char::is_control), "the name {name:?} has a control character; give another name");
        Ok(Self { name, one_thread, many_threads, spin, time_after: entry.time_after, expect: entry.expect })
    }
}

pub fn cases(arguments: &Arguments, columns: &[Column]) -> Result<Vec<Case>> {
    ensure!(
        columns.iter().all(|&column| Group::Compare.offers(column)),
        "the columns libitm and profile are for the built-in workloads; leave them out of --columns"
    );
    let programs = match &arguments.file {
        Some(path) => file::read(path)?,
        None => vec![Commands::new(arguments.entry.clone())?],
    };
    Ok(programs.into_iter().map(Case::own).collect())
}
