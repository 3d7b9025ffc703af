//! The workloads under the race detector.

use anyhow::Result;

use super::Row;
use crate::job::Runner;

pub fn rows(_runner: &Runner, _threads: u32) -> Result<Vec<Row>> {
    anyhow::bail!("the race detector is not built yet")
}
