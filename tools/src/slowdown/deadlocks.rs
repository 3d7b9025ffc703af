//! The workloads, which have no deadlocks, under detection and under recovery.

use anyhow::Result;

use super::Row;
use crate::compile::Locking;
use crate::job::Runner;
use crate::workload::{CORPUS, Workload};

pub fn rows(runner: &Runner, threads: u32) -> Result<Vec<Row>> {
    let row = |workload: &Workload| {
        let name = [workload.name()].into_iter().chain(workload.argument).collect::<Vec<_>>().join(" ");
        let program = runner.workshop.build(workload, Locking::Unchanged)?.into_os_string();
        let arguments = workload.arguments(workload.threads_for(threads)).into_iter().map(Into::into);
        let row = Row::new(&name, [program].into_iter().chain(arguments));
        Ok(row.under_ours(runner, "deadlocks").under_ours(runner, "deadlocks --recover"))
    };
    CORPUS.iter().map(row).collect()
}
