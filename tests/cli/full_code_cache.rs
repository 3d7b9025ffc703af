//! A program with more code in its sections than the code cache holds still finishes correctly.

use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::stats::{MANY_SECTIONS, Stats, StatsFile};

/// The size of the cache's directory.
const MOST_TRACES: u64 = 49_152;

fn overflow(mode: &str, functions: u64, additions: u64) -> Stats {
    let program = Build::new("tests/cli/programs/vast_code.c")
        .flags([format!("-DFUNCTIONS={functions}"), format!("-DADDITIONS={additions}")])
        .compile();
    let _cores = reserve_cores();
    let file = StatsFile::new();
    let outcome = run(file.sle_run(&[mode]).arg(program));
    assert!(outcome.passed(), "{outcome}");
    file.read()
}

#[test]
fn too_many_traces() {
    let stats = overflow("--elide=always", 2 * MOST_TRACES, 1);
    assert!(stats.aborts_for("runtime_failure") > 0 && stats.elided >= MANY_SECTIONS, "{stats:?}");
    assert!(stats.blocks_translated > MOST_TRACES * 9 / 10, "{stats:?}");
}

#[test]
fn too_many_bytes() {
    let stats = overflow("--elide=always", 20_000, 60);
    assert!(stats.aborts_for("runtime_failure") > 0 && stats.elided >= MANY_SECTIONS, "{stats:?}");
    assert!(stats.blocks_translated < MOST_TRACES * 9 / 10, "{stats:?}");
}

#[test]
fn too_many_traces_under_real_locks() {
    let stats = overflow("--elide=never", 2 * MOST_TRACES, 1);
    assert!(stats.blocks_translated > MOST_TRACES * 9 / 10, "{stats:?}");
}
