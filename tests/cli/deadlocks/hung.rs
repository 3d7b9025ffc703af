//! `--pid`, on programs that were started natively. That they hang there is checked too.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Report, assert_cycle, program, source_line};
use crate::support::process::Process;

/// What each thread is blocked in, if all are blocked on futexes.
fn futex_calls(process: &Process) -> Option<Vec<String>> {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.pid())).ok()?;
    let call = |task: fs::DirEntry| fs::read_to_string(task.path().join("syscall")).ok();
    let is_futex = |call: &String| call.starts_with(&format!("{} ", libc::SYS_futex));
    tasks.flatten().map(|task| call(task).filter(is_futex)).collect()
}

/// Lets a program hang with this many threads, explains it, and checks that it is as it was.
fn explain(program: &Path, case: &str, threads: usize) -> Report {
    let process = Process::start(Command::new(program).arg(case));
    let hang = || process.wait_until("it hangs", || futex_calls(&process).filter(|calls| calls.len() == threads));
    let maps = || fs::read_to_string(format!("/proc/{}/maps", process.pid())).unwrap();
    let before = (hang(), maps());
    let report = Report::of(&["--pid", &process.pid().to_string()]);
    assert_eq!((hang(), maps()), before);
    report
}

#[test]
fn a_ring_is_explained() {
    for flag in ["-O0", "-O2", "-static"] {
        let report = explain(&program("ring.c").flags([flag]).compile(), "5", 6);
        assert_cycle(report.deadlock(false), 5);
        for thread in report.deadlock(false) {
            assert_eq!(source_line(&thread["wants"]), "pthread_mutex_lock(&locks[next]);");
        }
        assert!(report.outcome.stderr.contains("called from team_member"), "{}", report.outcome);
    }
}

#[test]
fn lock_guards_writers_and_a_thread_alone_are_too() {
    let report = explain(&program("guards.cpp").flags(["-O0"]).compile(), "", 3);
    assert_cycle(report.deadlock(false), 2);
    assert!(source_line(&report.deadlock(false)[0]["wants"]).contains(" theirs("), "{}", report.outcome);
    assert_cycle(explain(&program("rwlocks.c").compile(), "writers", 3).deadlock(false), 2);
    assert_cycle(explain(&program("misuse.c").compile(), "twice", 2).deadlock(false), 1);
}

#[test]
fn waits_whose_cycle_cannot_be_seen_are_listed() {
    let report = explain(&program("rwlocks.c").compile(), "readers", 3);
    assert!(report.outcome.code() == Some(0) && report.all("warnings").len() == 2, "{}", report.outcome);
    assert!(report.outcome.stderr.contains("does not name its readers"), "{}", report.outcome);
    let report = explain(&program("condition.c").compile(), "", 2);
    assert_eq!(report.warning("waiting").len(), 2);
}

#[test]
fn the_programs_that_recover_hang_natively() {
    let cases =
        [("taken_twice.c", "again"), ("taken_twice.c", "recursive"), ("allocation.c", ""), ("irrevocable.c", "output")];
    for (file, case) in cases.into_iter().chain([("revocable.c", ""), ("bully.c", "")]) {
        assert_cycle(explain(&program(file).compile(), case, 2).deadlock(false), 2);
    }
}

#[test]
fn a_healthy_process_has_no_deadlock() {
    let process = Process::start(Command::new("sleep").arg("30"));
    let report = Report::of(&["--pid", &process.pid().to_string()]);
    assert!(report.outcome.code() == Some(0) && report.all("deadlocks").is_empty(), "{}", report.outcome);
    assert!(report.outcome.stderr.contains("has no cycle of locks"), "{}", report.outcome);
}
