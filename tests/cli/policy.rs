//! What `--elide=auto` does with a lock, and how the statistics explain it. Which side wins a trial
//! depends on the machine's load, so no test asks.

use std::fs;

use serde_json::Value;

use crate::support::process::run;
use crate::support::stats::{MANY_SECTIONS, StatsFile};
use crate::support::{scratch_directory, sle_run};
use crate::{fixture, reserve_cores};

/// `SECTIONS` and the lock's name in `long_sections.c`.
const SECTIONS: u64 = 4000;
const LOCK: &str = "coarse_lock";

/// Both forms of one run's statistics.
struct Report {
    text: String,
    json: Value,
}

impl Report {
    fn of(arguments: &[&str]) -> Self {
        Self::with(&[], arguments)
    }

    fn with(options: &[&str], arguments: &[&str]) -> Self {
        let (program, directory) = (fixture("long_sections"), scratch_directory());
        let path = directory.path().join("stats.json");
        let _cores = reserve_cores();
        let outcome = run(sle_run(&["--stats", "--stats-json"]).arg(&path).args(options).arg(program).args(arguments));
        assert!(outcome.passed(), "{outcome}");
        Self { text: outcome.stderr, json: serde_json::from_slice(&fs::read(path).unwrap()).unwrap() }
    }

    fn lock(&self) -> Option<&Value> {
        self.json["locks"].as_array().unwrap().iter().find(|lock| lock["lock"].as_str().unwrap().contains(LOCK))
    }

    /// The lock's decision and reason, on which the two forms must agree.
    #[track_caller]
    fn verdict(&self) -> (&str, &str) {
        let lock = self.lock().unwrap_or_else(|| panic!("{LOCK} is not in {}", self.json));
        let (decision, reason) = (lock["decision"].as_str().unwrap(), lock["reason"].as_str().unwrap());
        assert!(self.text.contains(LOCK) && self.text.contains(&format!("{decision}: {reason}")), "{}", self.text);
        (decision, reason)
    }
}

#[test]
fn an_uncontended_lock_is_left_alone() {
    let report = Report::of(&["1"]);
    assert_eq!(report.json["sections"]["elided"], 0, "{}", report.text);
    assert_eq!(report.json["blocks_translated"], 0, "{}", report.text);
    assert!(report.json["sections"]["locked"].as_u64().unwrap() >= SECTIONS, "{}", report.text);
    assert!(report.lock().is_none() && report.text.contains("seldom contended"), "{}", report.text);
}

#[test]
fn a_contended_lock_is_given_trials() {
    let report = Report::of(&["4"]);
    let (decision, reason) = report.verdict();
    assert!(["elided", "locked"].contains(&decision) && reason.contains("trial"), "{}", report.text);
    assert!(report.lock().unwrap()["elided"].as_u64().unwrap() >= MANY_SECTIONS, "{}", report.text);
}

#[test]
fn a_lock_whose_waiter_never_gets_it_is_given_trials() {
    let (program, file) = (fixture("starved_waiter"), StatsFile::new());
    run(file.sle_run(&[]).arg(program)).assert_passed_quietly();
    assert!(file.read().blocks_translated > 0, "{:?}", file.read());
}

#[test]
fn polling_is_tried_unless_it_is_forbidden() {
    let report = Report::of(&["4", "syscall"]);
    assert!(report.verdict().1.contains("polling won"), "{}", report.text);
    let polled = &report.lock().unwrap()["polled"];
    assert!(polled.as_u64() > Some(0) && report.json["sections"]["polled"] == *polled, "{}", report.json);
    assert!(report.text.contains(&format!("{polled} polled")), "{}", report.text);

    let report = Report::with(&["--no-poll"], &["4", "syscall"]);
    assert!(!report.verdict().1.contains("polling") && report.json["sections"]["polled"] == 0, "{}", report.text);
}

#[test]
fn a_system_call_is_named_as_the_obstacle() {
    let report = Report::of(&["4", "syscall"]);
    let (decision, reason) = report.verdict();
    assert!(decision == "falls-back" && reason.contains("a system call in syscall"), "{}", report.text);
    let lock = report.lock().unwrap();
    assert!(lock["elided"] == 0 && lock["aborts"]["system_call"].as_u64() > Some(0), "{lock}");
}
