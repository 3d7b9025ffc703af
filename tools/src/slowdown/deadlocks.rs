//! The workloads, which have no deadlocks, under detection and under recovery. Detection costs less than
//! the noise of one run, so each does a part of its usual work, which leaves time for many rounds.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::Row;
use crate::compile::{Locking, in_repository};
use crate::job::Runner;
use crate::workload::{CORPUS, Workload};

/// The constants that say how much work there is, and what they are divided by.
const AMOUNTS: [&str; 5] = ["OPERATIONS = ", "BOOKINGS = ", "STEPS = ", "ITEMS = ", "JOBS = "];
const PARTS: u32 = 5;

/// A copy of the workload with less to do.
fn shortened(workload: &Workload, folder: &Path) -> Result<Workload> {
    let (source, copy) = (in_repository(workload.source), folder.join(workload.source.replace('/', "-")));
    let mut text = fs::read_to_string(source)?;
    let start = AMOUNTS.iter().find_map(|name| Some(text.find(name)? + name.len()));
    let end = start.and_then(|start| Some(start + text[start..].find([',', ' '])?));
    text.insert_str(
        end.with_context(|| format!("{} names none of {AMOUNTS:?}", workload.source))?,
        &format!(" / {PARTS}"),
    );
    fs::write(&copy, text)?;
    Ok(Workload { source: copy.display().to_string().leak(), ..*workload })
}

/// Rows with a column for `sle-run` with these words.
pub fn rows(runner: &Runner, threads: u32, words: &str) -> Result<Vec<Row>> {
    let row = |workload: &Workload| {
        let name = [workload.name()].into_iter().chain(workload.argument).collect::<Vec<_>>().join(" ");
        let program = runner.workshop.build(&shortened(workload, runner.workshop.path())?, Locking::Unchanged)?;
        let arguments = workload.arguments(workload.threads_for(threads)).into_iter().map(Into::into);
        let row = Row::new(&name, [program.into_os_string()].into_iter().chain(arguments));
        Ok(row.under_ours(runner, words))
    };
    CORPUS.iter().map(row).collect()
}
