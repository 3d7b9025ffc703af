//! The benchmark workloads give the right answers, and those that should be elided are.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::Process;
use crate::support::stats::{Stats, StatsFile};

fn workload(file: &str) -> Build {
    Build::new(format!("corpus/workloads/{file}"))
}

fn assert_passes(command: &mut Command) {
    Process::start(command).with_limit(Duration::from_secs(120)).finish().assert_passed_quietly();
}

/// Runs the program at 2, 4 and 16 threads, and returns the statistics of the first run.
fn check(program: PathBuf, arguments: &[&str]) -> Stats {
    let _cores = reserve_cores();
    let [at_two_threads, ..] = ["2", "4", "16"].map(|threads| {
        let file = StatsFile::new();
        assert_passes(file.sle_run(&["--elide=always"]).arg(&program).arg(threads).args(arguments));
        file.read()
    });
    at_two_threads
}

#[track_caller]
fn assert_nine_tenths_elided(stats: Stats) {
    assert!(stats.elided > 0 && stats.elided >= 9 * stats.locked, "{stats:?}");
}

#[test]
fn counter() {
    check(workload("counter.c").compile(), &[]);
}

#[test]
fn finegrain() {
    check(workload("finegrain.c").compile(), &[]);
}

#[test]
fn queue() {
    check(workload("queue.c").compile(), &[]);
}

#[test]
fn scratch() {
    check(workload("scratch.c").compile(), &[]);
}

#[test]
fn reserve() {
    assert_nine_tenths_elided(check(workload("reserve.c").compile(), &[]));
}

#[test]
fn reserve_static() {
    let program = workload("reserve.c").flags(["-static"]).compile();
    assert_nine_tenths_elided(check(program, &[]));
}

#[test]
fn strmap() {
    assert_nine_tenths_elided(check(workload("strmap.cpp").compile(), &[]));
}

#[test]
fn tree() {
    assert_nine_tenths_elided(check(workload("tree.c").compile(), &[]));
}

#[test]
fn tree_with_rwlock() {
    check(workload("tree.c").compile(), &["rwlock"]);
}
