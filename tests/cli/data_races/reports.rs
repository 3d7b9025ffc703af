//! What a report says, in each of its forms, and the options that shape it.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::{FULL, Report, SAMPLING, program};
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::{in_repository, scratch_directory, sle_run};

fn racy(file: &str) -> [PathBuf; 1] {
    [program(&format!("racy/{file}"), &["-g"])]
}

fn functions(stack: &Value) -> Vec<&str> {
    stack.as_array().unwrap().iter().filter_map(|site| site["function"].as_str()).collect()
}

#[test]
fn both_accesses_have_stacks_threads_and_locks() {
    for mode in [SAMPLING, FULL] {
        let report = Report::of(mode, &racy("different_locks.c"));
        let [race] = report.races() else { panic!("{}", report.outcome) };
        assert_eq!((&report.json["version"], &race["memory"]["variable"]), (&json!(1), &json!("balance")));
        for (side, lock, number) in [("first", "left", 1), ("second", "right", 2)] {
            let access = &race[side];
            assert_eq!(functions(&access["stack"])[..3], ["deposit", &format!("under_{lock}"), &format!("run_{side}")]);
            assert_eq!([&access["function"], &access["access"]], ["deposit", "write"]);
            assert_eq!([&access["size"], &access["thread"]["number"]], [8, number]);
            assert!(access["module"].is_string() && access["offset"].is_u64());
            assert!(functions(&access["thread"]["created_at"]).contains(&"main"));
            let [held] = &access["locks"].as_array().unwrap()[..] else { panic!("{access}") };
            assert!(held["name"].as_str().unwrap().starts_with(lock) && held["taken_at"]["function"] == "deposit");
            let words = format!("write of 8 bytes by thread {number}, holding {lock} ");
            assert!(report.outcome.stderr.contains(&words), "{}", report.outcome);
        }
        assert!(report.outcome.stderr.ends_with("sle-run: 1 data race found\n"));
    }
}

#[test]
fn memory_is_named_by_its_allocation_or_its_thread() {
    for mode in [SAMPLING, FULL] {
        let heap = &Report::of(mode, &racy("heap_field.c")).json["races"][0]["memory"];
        assert_eq!([&heap["kind"], &heap["offset"], &heap["size"]], [&json!("heap"), &json!(8), &json!(16)]);
        assert_eq!(functions(&heap["allocated_at"])[..2], ["open_wallet", "main"]);
        let stack = &Report::of(mode, &racy("stack_variable.c")).json["races"][0]["memory"];
        assert_eq!([&stack["kind"], &stack["thread"]], [&json!("stack"), &json!(0)]);
    }
}

#[test]
fn a_pair_of_instructions_is_reported_once_for_all_processes() {
    let [counter] = racy("counter.c");
    let report = Report::of(FULL, &["sh", "-c", "\"$0\"; \"$0\"", counter.to_str().unwrap()]);
    assert_eq!((report.outcome.stdout.as_str(), report.races().len()), ("ok\nok\n", 1));
}

#[test]
fn sarif_and_the_terminal_keep_an_odd_path_as_text() {
    let folder = scratch_directory();
    let (source, sarif) = (folder.path().join("a [b](c) \x1b%.c"), folder.path().join("races.sarif"));
    fs::copy(in_repository("corpus/races/racy/write_then_read.c"), &source).unwrap();
    let report = Report::of(&["--sarif", sarif.to_str().unwrap()], &[Build::new(source).compile()]);
    assert!(!report.outcome.stderr.contains('\x1b') && report.outcome.stderr.contains("\\u{1b}%.c:"));
    let log: Value = serde_json::from_slice(&fs::read(sarif).unwrap()).unwrap();
    let result = &log["runs"][0]["results"][0];
    assert_eq!([&log["version"], &result["ruleId"]], ["2.1.0", "data-race"]);
    assert!(result["message"]["text"].as_str().unwrap().contains("a \\[b\\](c)"));
    for (list, side) in [("locations", "second"), ("relatedLocations", "first")] {
        let place = &result[list][0]["physicalLocation"];
        assert!(place["artifactLocation"]["uri"].as_str().unwrap().ends_with("/a%20%5Bb%5D%28c%29%20%1B%25.c"));
        assert_eq!(place["region"]["startLine"], report.races()[0][side]["line"]);
    }
    assert_eq!(result["stacks"].as_array().unwrap().len(), 2);
}

#[test]
fn suppressed_races_are_counted_and_do_not_set_the_status() {
    let (folder, command) = (scratch_directory(), racy("different_locks.c"));
    let file = folder.path().join("known");
    let options = ["--error-exitcode=9", "--suppressions", file.to_str().unwrap()];
    for (text, is_suppressed) in [
        ("\u{feff}# known\r\n\r\nrace:under_r*t\r\n", true),
        ("race:^balance$", true),
        (include_str!("../../released/suppressions.txt"), true),
        ("race_top:different_locks.c", true),
        ("race_top:under_left\nrace:^alance\ndeadlock:deposit", false),
    ] {
        fs::write(&file, text).unwrap();
        let Report { outcome, json } = Report::of(&options, &command);
        let expected = if is_suppressed { (Some(0), json!(1), true) } else { (Some(9), json!(0), false) };
        assert_eq!((outcome.code(), json["suppressed"].clone(), outcome.stderr.is_empty()), expected, "{text}");
    }
}

#[test]
fn without_a_race_the_status_is_the_programs() {
    assert_eq!(run(&mut sle_run(&["races", "--error-exitcode=9", "sh", "-c", "exit 3"])).code(), Some(3));
}

#[test]
fn bad_input_is_refused_before_the_program_runs() {
    let folder = scratch_directory();
    let file = folder.path().join("known");
    fs::write(&file, "race:f\nfun:g\n").unwrap();
    for (options, words) in [
        (["--suppressions", file.to_str().unwrap()], "known:2: \"fun:g\" is not a suppression; write race:PATTERN"),
        (["--suppressions", "/nowhere/known"], "cannot read /nowhere/known"),
        (["--sarif", "/nowhere/races.sarif"], "cannot write /nowhere/races.sarif"),
        (["--error-exitcode", "256"], "--error-exitcode"),
    ] {
        let outcome = run(sle_run(&["races"]).args(options).args(["echo", "ran"]));
        let is_refused = outcome.code() == Some(125) && outcome.stdout.is_empty() && outcome.has_one_notice();
        assert!(is_refused && outcome.stderr.contains(words), "{outcome}");
    }
}

#[test]
fn a_limit_on_address_space_is_named() {
    let outcome = run(&mut sle_run(&["races", "sh", "-c", "ulimit -v 1000000; exec true"]));
    assert!(outcome.code() == Some(125) && outcome.stderr.contains("ulimit -v unlimited"), "{outcome}");
}
