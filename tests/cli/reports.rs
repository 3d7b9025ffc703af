//! Statistics, the code dump and the logs.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use crate::fixture;
use crate::support::process::run;
use crate::support::stats::{MANY_SECTIONS, Stats, StatsFile};
use crate::support::{scratch_directory, sle_run};

/// How many sections `marked_section.c` and `probe.c` run.
const SECTIONS: u64 = 500;

fn stats_with(options: &[&str]) -> Stats {
    let file = StatsFile::new();
    run(file.sle_run(options).arg(fixture("marked_section"))).assert_passed_quietly();
    file.read()
}

#[test]
fn stats_go_to_standard_error() {
    let outcome = run(sle_run(&["--elide=always", "--stats"]).arg(fixture("marked_section")));
    assert!(outcome.passed() && outcome.stderr.contains("elided"), "{outcome}");
}

#[test]
fn every_section_is_counted_once() {
    let stats = stats_with(&["--elide=always"]);
    let total = stats.elided + stats.locked;
    assert!((SECTIONS..SECTIONS + MANY_SECTIONS).contains(&total), "{stats:?}");
    assert!(stats.elided >= SECTIONS * 9 / 10, "{stats:?}");
    assert!(stats.blocks_translated > 0, "{stats:?}");
}

#[test]
fn never_translates_without_eliding() {
    let stats = stats_with(&["--elide=never"]);
    assert!(stats.elided == 0 && stats.locked >= SECTIONS, "{stats:?}");
    assert!(stats.blocks_translated > 0, "{stats:?}");
}

#[test]
fn injected_aborts_are_counted() {
    let some = stats_with(&["--elide=always", "--inject-aborts=30"]);
    assert!(some.aborts_for("injected") > 0 && some.elided > 0, "{some:?}");
    let none = stats_with(&["--elide=always"]);
    assert_eq!(none.aborts_for("injected"), 0);
}

#[test]
fn stats_survive_sigkill() {
    let file = StatsFile::new();
    let outcome =
        run(file.sle_run(&["--elide=always"]).arg(fixture("probe")).args(["raise", &libc::SIGKILL.to_string()]));
    assert_eq!(outcome.status.and_then(|status| status.signal()), Some(libc::SIGKILL), "{outcome}");
    let stats = file.read();
    assert!(stats.elided >= SECTIONS * 9 / 10, "{stats:?}");
}

#[test]
fn dump_shows_original_beside_translation() {
    let directory = scratch_directory();
    let path = directory.path().join("dump");
    run(sle_run(&["--elide=always", "--dump"]).arg(&path).arg(fixture("marked_section"))).assert_passed_quietly();
    let dump = fs::read_to_string(path).unwrap();
    // The section's one `bswap` touches no memory, so it is the same in both columns.
    assert!(dump.matches("bswap").count() >= 2, "{dump}");
}

#[test]
fn logs_appear_only_on_request() {
    let program = fixture("marked_section");
    run(sle_run(&[]).arg(&program)).assert_passed_quietly();
    let outcome = run(sle_run(&[]).env("SLE_RUN_LOG", "debug").arg(&program));
    assert!(outcome.passed() && outcome.stderr.contains("DEBUG"), "{outcome}");
}
