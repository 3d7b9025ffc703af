//! The workloads under `sle-run discover`.

use std::ffi::OsString;

use anyhow::Result;

use super::Row;
use crate::compile::Locking;
use crate::job::Runner;
use crate::workload::{CORPUS, Workload};

pub fn rows(runner: &Runner, threads: u32) -> Result<Vec<Row>> {
    let row = |workload: &Workload| {
        let (program, arguments) =
            (runner.workshop.build(workload, Locking::Unchanged)?, workload.arguments(workload.threads_for(threads)));
        let name = format!("{} {}", workload.name(), arguments.join(" "));
        Ok(Row::new(&name, [program.into()].into_iter().chain(arguments.into_iter().map(OsString::from)))
            .under_ours(runner, "discover"))
    };
    CORPUS.iter().map(row).collect()
}
