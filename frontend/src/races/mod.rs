//! `sle-run races`.

use anyhow::Result;
use std::ffi::c_int;

/// Looks for races, and returns our exit status.
pub fn run(_arguments: &crate::cli::Races) -> Result<c_int> {
    anyhow::bail!("the race detector is not built yet")
}
