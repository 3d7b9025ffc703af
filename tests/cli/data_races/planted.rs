//! Each program in `corpus/races/racy/` has one kind of race, on the lines that it marks.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use super::{FULL, Report, SAMPLING, program};
use crate::support::in_repository;

/// The innermost line of `file` in an access's stack.
fn line_in(file: &str, access: &Value) -> Option<u64> {
    let is_in_file = |site: &&Value| site["file"].as_str().is_some_and(|path| path.ends_with(file));
    access["stack"].as_array()?.iter().find(is_in_file)?["line"].as_u64()
}

/// Whether the race is found. Whatever is reported must be on the marked lines, and on all of them.
fn is_found(file: &str, report: &Report) -> bool {
    assert!(report.outcome.passed(), "{}", report.outcome);
    let source = fs::read_to_string(in_repository("corpus/races").join(file)).unwrap();
    let marked = source.lines().zip(1..).filter(|(line, _)| line.ends_with("// RACE")).map(|(_, number)| Some(number));
    let accesses = report.races().iter().flat_map(|race| [&race["first"], &race["second"]]);
    let reported: BTreeSet<_> = accesses.map(|access| line_in(file, access)).collect();
    assert!(reported.is_empty() || reported == marked.collect(), "{reported:?}: {}", report.outcome);
    !reported.is_empty()
}

#[test]
fn full_finds_every_kind_and_sampling_all_but_the_hot_one() {
    let entries = fs::read_dir(in_repository("corpus/races/racy")).unwrap();
    let files: Vec<String> = entries.map(|entry| format!("racy/{}", entry.unwrap().file_name().display())).collect();
    assert!(files.len() >= 20);
    let mut missed = Vec::new();
    for file in &files {
        let command = [program(file, &["-g"])];
        assert!(is_found(file, &Report::of(FULL, &command)), "--full missed {file}");
        missed.extend((!is_found(file, &Report::of(SAMPLING, &command))).then_some(file));
    }
    // Its second thread is ordered after the first if it happens to be running at the process's first mark.
    missed.retain(|file| *file != "racy/different_spin_locks.c");
    assert_eq!(missed, ["racy/hot_loop.c"]);
}

#[test]
fn races_are_found_however_the_program_is_built() {
    for flags in [&["-O0"], &["-static"], &["-no-pie"]] {
        for file in ["racy/different_locks.c", "racy/cold_branch.c", "racy/free_while_used.c"] {
            let command = [program(file, flags)];
            for mode in [SAMPLING, FULL] {
                assert!(is_found(file, &Report::of(mode, &command)), "{file} with {flags:?} and {mode:?}");
            }
        }
    }
}

#[test]
fn atomic_code_that_the_linker_dropped_hides_no_race() {
    let file = "dropped_code.cpp";
    assert!(is_found(file, &Report::of(FULL, &[program(file, &["-ffunction-sections", "-Wl,--gc-sections"])])));
}

#[test]
#[ignore = "needs AVX-512"]
fn a_masked_store_races_in_its_selected_lanes() {
    assert!(is_found("masked_lane.c", &Report::of(FULL, &[program("masked_lane.c", &[])])));
}
