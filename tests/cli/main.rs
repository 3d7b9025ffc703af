//! Tests of `sle-run` as a user meets it, one module a topic.

mod attach;
mod cache;
mod counts;
mod data_races;
mod deadlocks;
mod debian;
mod debuggers;
mod dense_loops;
mod discover;
mod doctor;
mod dormancy;
mod errors;
mod full_code_cache;
mod help;
mod launcher;
mod memcached;
mod package;
mod pages;
mod policy;
mod profile;
mod races;
mod reports;
mod section_costs;
#[path = "../support/mod.rs"]
mod support;
mod translate;
mod workloads;

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use support::build::Build;

/// Builds one of the C programs in `tests/cli/programs/`.
fn fixture(name: &str) -> PathBuf {
    Build::new(format!("tests/cli/programs/{name}.c")).compile()
}

/// Held by tests that keep several cores busy, so that they do not starve each other.
fn reserve_cores() -> MutexGuard<'static, ()> {
    static CORES: Mutex<()> = Mutex::new(());
    CORES.lock().unwrap_or_else(PoisonError::into_inner)
}
