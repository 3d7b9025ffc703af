//! Locks are found by their behaviour, and then profiled and elided.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use super::{Found, build};
use crate::profile::ProfileFile;
use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::{Process, run};
use crate::support::stats::StatsFile;
use crate::support::{in_repository, scratch_directory, sle_run};

/// `STEPS` in `check.h`.
const STEPS: u64 = 2000;

/// Checks the program's most used lock.
#[track_caller]
fn discover(program: &Path, protocol: &str, verified: bool) -> Found {
    let found = Found::of(program);
    let lock = found.list("locks").first().unwrap_or_else(|| panic!("{}", found.outcome));
    assert!(lock["protocol"] == protocol && lock["verified"] == verified, "{}", found.outcome);
    assert!(lock["acquire"]["offset"].is_u64() && lock["release"]["offset"].is_u64());
    found
}

/// Checks that a profile counts the acquisitions, sees the waits and traces some sections.
#[track_caller]
pub fn assert_profiled(description: &str, program: &Path) {
    let file = ProfileFile::new();
    run(file.profile(&["--locks", description]).arg(program)).assert_passed_quietly();
    let profile = file.read();
    let total = |figure: fn(&sle_profiler::profile::Figures) -> u64| -> u64 {
        profile.sections.iter().map(|section| figure(&section.figures)).sum()
    };
    assert!(total(|figures| figures.acquisitions) >= 2 * STEPS, "{:?}", profile.sections);
    assert!(total(|figures| figures.wait.count) > 0 && total(|figures| figures.traced) > 10, "{:?}", profile.sections);
}

#[track_caller]
pub fn assert_elided(description: &str, program: &Path) {
    let file = StatsFile::new();
    run(file.sle_run(&["--locks", description, "--elide=always"]).arg(program)).assert_passed_quietly();
    assert!(file.read().elided >= STEPS / 2, "{:?}", file.read());
    let others: [&[&str]; 4] =
        [&[], &["--elide=never"], &["--elide=always", "--inject-aborts=30"], &["--elide=always", "--order=strict"]];
    for options in others {
        let outcome = run(sle_run(options).args(["--locks", description]).arg(program));
        assert!(outcome.passed(), "{outcome}");
    }
}

#[track_caller]
fn is_found_profiled_and_elided(program: &Path, protocol: &str) -> Found {
    let _cores = reserve_cores();
    let found = discover(program, protocol, true);
    assert_profiled(&found.description(), program);
    assert_elided(&found.description(), program);
    found
}

#[test]
fn spin_locks() {
    let forms: [&[&str]; 7] = [
        &[],
        &["-O0", "-DINLINE=noinline", "-fgnu89-inline"],
        &["-DINLINE=noinline", "-Wno-attributes", "-DWORD=char"],
        &["-DCOMPARE", "-DWORD=long"],
        &["-DRELEASE=__ATOMIC_SEQ_CST", "-no-pie"],
        &["-static"],
        &["-O3", "-march=native", "-fcf-protection"],
    ];
    for flags in forms {
        let found = is_found_profiled_and_elided(&build("spin", flags), "spin");
        let [lock] = found.list("locks") else { panic!("{flags:?}: {}", found.outcome) };
        assert!(lock["acquire"]["function"] == "take" && lock["release"]["function"] == "give", "{lock}");
    }
}

#[test]
fn a_spin_lock_in_a_static_musl_program() {
    let program = Build::new("corpus/discover/spin.c").compiler("musl-gcc").flags(["-static"]).compile();
    is_found_profiled_and_elided(&program, "spin");
}

#[test]
fn every_register_survives_a_section_that_starts_at_an_instruction() {
    if !is_x86_feature_detected!("avx2") {
        return eprintln!("skipped: the processor has no wide registers");
    }
    is_found_profiled_and_elided(&build("live_state", &[]), "spin");
}

#[test]
#[ignore = "needs AVX-512"]
fn so_do_the_registers_that_barriers_and_commits_use() {
    let (program, file) = (build("live_avx512", &[]), StatsFile::new());
    let found = discover(&program, "spin", true);
    let options = ["--locks", &found.description(), "--elide=always", "--private-heap"];
    run(file.sle_run(&options).arg(program)).assert_passed_quietly();
    assert!(file.read().elided >= STEPS / 2, "{:?}", file.read());
}

#[test]
fn a_mutex_in_a_stripped_static_program() {
    is_found_profiled_and_elided(&build("pthread", &["-static", "-s"]), "futex");
}

#[test]
fn a_stripped_static_tree() {
    if std::env::var_os("SLE_TEST_LONG").is_none() {
        return eprintln!("skipped: SLE_TEST_LONG is not set");
    }
    let program = Build::new("corpus/workloads/tree.c").flags(["-static", "-s"]).compile();
    let _cores = reserve_cores();
    let found =
        Found::by(|command| Process::start(command.arg(&program)).with_limit(Duration::from_secs(120)).finish());
    assert_eq!(found.list("locks")[0]["verified"], true, "{}", found.outcome);
    let file = StatsFile::new();
    run(file.sle_run(&["--locks", &found.description(), "--elide=always"]).arg(&program)).assert_passed_quietly();
    assert!(file.read().elided >= 1_000_000, "{:?}", file.read());
    assert_profiled(&found.description(), &program);
}

#[test]
fn a_ticket_lock_is_profiled_and_left_alone() {
    let (_cores, program) = (reserve_cores(), build("ticket", &[]));
    let found = discover(&program, "ticket", false);
    assert!(found.list("regions").iter().all(|region| region["protected"] == true), "{}", found.outcome);
    assert_profiled(&found.description(), &program);
    let file = StatsFile::new();
    let outcome = run(file.sle_run(&["--locks", &found.description(), "--elide=always"]).arg(&program));
    assert!(outcome.passed() && outcome.stderr.contains("no lock in it is verified"), "{outcome}");
    assert!(file.read().elided < 100);
}

#[test]
fn a_rust_mutex() {
    let folder = scratch_directory();
    let program: PathBuf = folder.path().join("mutex");
    let source = in_repository("corpus/discover/mutex.rs");
    run(Command::new("rustc").args(["-O", "-g", "--edition=2024", "-o"]).args([&program, &source])).assert_success();
    let found = is_found_profiled_and_elided(&program, "futex");
    assert!(!found.outcome.stderr.contains("Arc"), "{}", found.outcome);
}

#[test]
fn counts_and_lock_free_code_are_no_locks() {
    let _cores = reserve_cores();
    for level in ["-O0", "-O2"] {
        let found = Found::of(&build("not_locks", &[level]));
        assert!(found.list("locks").is_empty(), "{}", found.outcome);
    }
}

#[test]
fn a_handlers_atomic_instruction_is_not_taken_for_the_one_that_it_interrupts() {
    let _cores = reserve_cores();
    let found = discover(&build("interrupted", &[]), "spin", true);
    // Without the interrupted site, there are only those of `exercise`.
    assert!(found.list("locks")[0]["acquisitions"].as_u64() > Some(4 * STEPS), "{}", found.outcome);
}

#[test]
fn a_lock_in_a_library() {
    let library = build("spin", &["-shared", "-fPIC", "-Dmain=library_main"]);
    let program = Build::new("tests/cli/programs/library_main.c").flags([library.to_str().unwrap()]).compile();
    is_found_profiled_and_elided(&program, "spin");
}
