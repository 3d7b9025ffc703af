//! Regions that ought to be atomic, in a program whose sections are known.

use serde_json::Value;

use super::{Found, build};
use crate::errors::assert_refused;
use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::sle_run;

fn functions(region: &Value) -> [&str; 2] {
    ["start", "end"].map(|end| region[end]["function"].as_str().unwrap())
}

#[test]
fn only_shared_written_data_is_suggested() {
    let _cores = reserve_cores();
    for level in ["-O0", "-O2"] {
        let found = Found::with(&["--score"], &build("bank", &[level]));
        let regions = found.list("regions");
        assert!(regions.iter().all(|region| region["protected"] == true), "{}", found.outcome);
        assert!(regions.iter().flat_map(functions).all(|name| ["deposit", "transfer", "audit"].contains(&name)));
        assert!(
            regions.iter().any(|region| region["variable"].as_str().is_some_and(|name| name.starts_with("audits")))
        );
        assert!(regions.iter().any(|region| region["allocation"]["function"] == "main"), "{}", found.outcome);
        let score = &found.json["score"];
        assert!(score["sections"]["uncovered"] == 0 && score["suggestions"]["outside"] == 0, "{score}");
        assert!(found.outcome.stderr.contains("static sections covered: 3 of 3"), "{}", found.outcome);
    }
}

#[test]
fn the_region_whose_lock_is_deleted_comes_first() {
    let _cores = reserve_cores();
    for function in ["deposit", "transfer", "audit"] {
        let found = Found::of(&build("bank", &[&format!("-DUNLOCKED={}", function.to_uppercase())]));
        let first = &found.list("regions")[0];
        assert!(functions(first) == [function; 2] && first["protected"] == false, "{}", found.outcome);
        assert!(first["start"]["file"].as_str().unwrap().ends_with("bank.c") && first["start"]["line"].is_u64());
    }
}

#[test]
fn all_lists_data_that_is_shared_and_never_contested() {
    let (_cores, program) = (reserve_cores(), build("bank", &[]));
    let names_rates =
        |found: &Found| found.list("regions").iter().any(|region| region["variable"].to_string().contains("rates"));
    assert!(names_rates(&Found::with(&["--all"], &program)));
    assert!(!names_rates(&Found::of(&program)));
}

#[test]
fn a_lone_word_is_an_object_only_as_an_island() {
    let (_cores, program) = (reserve_cores(), build("spin", &[]));
    assert!(!Found::with(&["--variant=island"], &program).list("regions").is_empty());
    // The two sides of an account are 64 bytes apart.
    assert!(Found::with(&["--variant=original"], &program).list("regions").is_empty());
    assert!(!Found::with(&["--variant=original", "--distance=64"], &program).list("regions").is_empty());
}

#[test]
fn data_beside_a_stack_is_watched() {
    let found = Found::of(&build("beside_stack", &[]));
    let first = found.list("regions").first().unwrap_or_else(|| panic!("{}", found.outcome));
    assert!(functions(first) == ["bump"; 2] && first["unlocked"] == true, "{}", found.outcome);
}

#[test]
fn a_loop_of_accesses_without_operands_keeps_within_the_log() {
    let found = Found::of(&Build::new("corpus/races/clean/masked_store.c").compile());
    assert!(found.list("locks").is_empty(), "{}", found.outcome);
}

#[test]
fn thresholds_have_limits() {
    for option in ["--time=0", "--distance=5000", "--gap=0"] {
        assert_refused(&run(&mut sle_run(&["discover", option, "true"])), 125, "is not in");
    }
}

#[test]
fn memory_follows_the_live_objects() {
    let (_cores, program) = (reserve_cores(), crate::fixture("passing_blocks"));
    let peak = |blocks: &str| -> u64 {
        let outcome = run(sle_run(&["discover", "--every-access"]).arg(&program).arg(blocks));
        outcome.assert_success();
        outcome.stdout.trim().parse().unwrap()
    };
    let (short, long) = (peak("2000"), peak("20000"));
    assert!(long < short + 2048, "{short} KiB, and then {long} KiB");
}
