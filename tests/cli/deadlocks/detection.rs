//! A deadlock is named, and ends the program.

use super::{DEADLOCKED, LEVELS, Report, assert_cycle, program, source_line, variable};
use crate::support::process::run;
use crate::support::sle_run;

#[test]
fn a_cycle_names_its_threads_locks_and_lines() {
    for flag in ["-O0", "-O2", "-static"] {
        let report = Report::detecting(&program("irrevocable.c").flags([flag]).compile(), "output");
        let threads = report.deadlock(false);
        assert_cycle(threads, 2);
        let rival = threads.iter().find(|thread| thread["name"] == "rival").expect("the thread's name");
        assert_eq!((variable(&rival["holds"][0]), variable(&rival["wants"])), ("second", "first"));
        assert_eq!(source_line(&rival["holds"][0]), "pthread_mutex_lock(&second);");
        assert_eq!(source_line(&rival["wants"]), "pthread_mutex_lock(&first);");
        for text in
            ["sle-run: deadlock of 2 threads", "holds mutex first", "wants mutex second", "in section (irrevocable.c:"]
        {
            assert!(report.outcome.stderr.contains(text), "{text}: {}", report.outcome);
        }
    }
}

#[test]
fn rings_are_found() {
    let ring = program("ring.c").compile();
    for seats in [2, 3, 7, 16] {
        assert_cycle(Report::detecting(&ring, &seats.to_string()).deadlock(false), seats);
    }
}

#[test]
fn cycles_go_through_rwlocks() {
    for case in ["writers", "readers", "crowd"] {
        let report = Report::detecting(&program("rwlocks.c").compile(), case);
        assert_cycle(report.deadlock(false), 2);
        assert_eq!(report.outcome.stderr.contains("for reading"), case != "writers");
    }
}

#[test]
fn a_condition_wait_wants_its_mutex_back() {
    let condition = program("condition.c").compile();
    for report in [Report::detecting(&condition, ""), Report::recovering(&condition, "")] {
        assert_eq!(report.outcome.code(), DEADLOCKED, "{}", report.outcome);
        let last = report.all("deadlocks").last().unwrap();
        assert_cycle(last["threads"].as_array().unwrap(), 2);
        assert!(last["recovered"] == false && report.outcome.stderr.contains("back from a condition wait in waiter"));
    }
}

#[test]
fn lock_guards_are_named_by_the_line_that_makes_them() {
    for level in LEVELS {
        let report = Report::detecting(&program("guards.cpp").flags([level]).compile(), "");
        for thread in report.deadlock(false) {
            assert!(source_line(&thread["holds"][0]).contains(" mine("), "{}", report.outcome);
            assert!(source_line(&thread["wants"]).contains(" theirs("), "{}", report.outcome);
        }
    }
}

#[test]
fn a_deadlock_in_a_child_ends_only_that_process_and_sets_the_status() {
    let script = format!("{} 3; echo status $?", program("ring.c").compile().display());
    let report = Report::of(&["sh", "-c", &script]);
    assert_cycle(report.deadlock(false), 3);
    assert_eq!(report.outcome.stdout, "status 66\n");
}

#[test]
fn otherwise_the_status_is_the_programs() {
    let outcome = run(&mut sle_run(&["deadlocks", "sh", "-c", "exit 7"]));
    assert!(outcome.code() == Some(7) && outcome.stderr.is_empty(), "{outcome}");
}

#[test]
fn bad_input_is_explained() {
    let cases: [(&[&str], i32, &str); 6] = [
        (&[], 125, "<PROGRAM>"),
        (&["--pid", "2147483647", "true"], 125, "cannot be used with"),
        (&["--pid", "2147483647"], 125, "there is no such process"),
        (&["--recover", "--pid", "2147483647"], 125, "start the program with sle-run deadlocks --recover"),
        (&["--json", "/nonexistent/file", "true"], 125, "name a file in a folder that you can write"),
        (&["no-such-program"], 127, "not found in PATH"),
    ];
    for (arguments, status, text) in cases {
        let outcome = run(sle_run(&["deadlocks"]).args(arguments));
        assert!(
            outcome.code() == Some(status) && outcome.has_one_notice() && outcome.stderr.contains(text),
            "{outcome}"
        );
    }
}
