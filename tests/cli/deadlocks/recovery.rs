//! Programs that hang natively finish under `--recover`, and check their own results.

use std::process::Command;

use serde_json::Value;

use super::{LEVELS, Report, assert_cycle, program, variable};
use crate::reserve_cores;
use crate::support::process::run;
use crate::support::scratch_directory;

/// Runs a program at each level, expects one recovery, and shows `check` the threads, victim first.
#[track_caller]
fn recovers(file: &str, case: &str, check: impl Fn(&Report, &[Value])) {
    for level in LEVELS {
        let report = Report::recovering(&program(file).flags([level]).compile(), case);
        let threads = report.deadlock(true);
        assert!(report.outcome.stdout.ends_with("ok\n") && report.all("warnings").is_empty(), "{}", report.outcome);
        check(&report, threads);
    }
}

fn spares_the_rival(_: &Report, threads: &[Value]) {
    assert_cycle(threads, 2);
    assert_eq!(threads[1]["name"], "rival");
}

#[test]
fn two_locks_in_opposite_order() {
    for file in ["ring.c", "guards.cpp"] {
        recovers(file, "2", |report, threads| {
            assert_cycle(threads, 2);
            let headline =
                format!("recovered from a deadlock of 2 threads by rolling back thread {}", threads[0]["id"]);
            assert!(report.outcome.stderr.contains(&headline), "{}", report.outcome);
        });
    }
}

#[test]
fn rings_of_3_to_16_threads() {
    for seats in 3..=16 {
        recovers("ring.c", &seats.to_string(), |_, threads| assert_cycle(threads, seats));
    }
}

#[test]
fn rwlocks() {
    for case in ["writers", "readers", "crowd"] {
        recovers("rwlocks.c", case, |_, threads| assert_cycle(threads, 2));
    }
}

#[test]
fn spin_locks_and_those_of_glib_and_openmp() {
    let flags: [&[&str]; 3] = [&[], &["-DGLIB", "-l:libglib-2.0.so.0"], &["-fopenmp"]];
    for (flags, kind) in flags.into_iter().zip(["spin lock", "GMutex", "OpenMP lock"]) {
        let program = program("other_locks.c").flags(flags).compile();
        assert_cycle(Report::detecting(&program, "").deadlock(false), 2);
        let report = Report::recovering(&program, "");
        assert!(report.deadlock(true)[0]["wants"]["kind"] == kind && report.outcome.passed(), "{}", report.outcome);
    }
}

#[test]
fn a_site_that_kept_outgrowing_the_buffer_can_be_a_victim_again() {
    recovers("irrevocable.c", "reformed", spares_the_rival);
}

#[test]
fn a_lock_taken_twice_in_the_nest() {
    for case in ["again", "recursive"] {
        recovers("taken_twice.c", case, |report, threads| {
            spares_the_rival(report, threads);
            assert_eq!(variable(&threads[0]["holds"][0]), "outer");
        });
    }
}

#[test]
fn allocation_in_the_victim() {
    recovers("allocation.c", "", spares_the_rival);
}

#[test]
fn output_in_one_member_is_written_once() {
    recovers("irrevocable.c", "output", |report, threads| {
        spares_the_rival(report, threads);
        assert_eq!(report.outcome.stdout, "once\nok\n");
    });
}

#[test]
fn a_member_that_waited_on_a_condition_or_outgrew_the_buffer_is_spared() {
    for case in ["condition", "buffer"] {
        recovers("irrevocable.c", case, spares_the_rival);
    }
}

#[test]
fn with_output_in_every_member_the_cycle_is_reported() {
    let report = Report::recovering(&program("irrevocable.c").compile(), "both");
    assert_cycle(report.deadlock(false), 2);
    assert_eq!(report.outcome.stdout, "once\nonce\n");
}

#[test]
fn sleeps_lazy_binding_and_counting_leave_a_section_revocable() {
    recovers("revocable.c", "", spares_the_rival);
}

#[test]
fn static_programs_that_lack_the_try_or_the_timed_function() {
    let folder = scratch_directory();
    let copy = folder.path().join("program");
    // A rival sees only a timed wait in the lock's word.
    let timed = ["-static", "-Wl,-u,pthread_mutex_clocklock"];
    for (file, flags, case) in [("ring.c", &timed[..1], "3"), ("taken_twice.c", &timed, "recursive")] {
        let hide = ["-N", "pthread_mutex_trylock", "-N", "__pthread_mutex_trylock"];
        run(Command::new("objcopy").args(hide).arg(program(file).flags(flags).compile()).arg(&copy)).assert_success();
        let report = Report::recovering(&copy, case);
        assert!(!report.deadlock(true).is_empty() && report.outcome.passed(), "{}", report.outcome);
    }
}

#[test]
fn a_cycle_of_our_own_making_is_resolved_silently() {
    for (level, case) in LEVELS.into_iter().flat_map(|level| [(level, ""), (level, "answer")]) {
        Report::recovering(&program("put_off.c").flags([level]).compile(), case).assert_silent();
    }
}

#[test]
fn nobody_is_the_victim_for_ever() {
    let _cores = reserve_cores();
    recovers("bully.c", "", |report, _| {
        let defeats = report.all("deadlocks")[0]["times"].as_u64().unwrap();
        assert!(defeats <= 100, "{}", report.outcome);
    });
}

#[test]
fn deadlocks_of_every_shape_lose_nothing() {
    let _cores = reserve_cores();
    for level in LEVELS {
        let report = Report::recovering(&program("bank.c").flags([level]).compile(), "");
        assert!(report.outcome.passed(), "{}", report.outcome);
        let recoveries: u64 = report.all("deadlocks").iter().map(|deadlock| deadlock["times"].as_u64().unwrap()).sum();
        assert!(recoveries >= 10 && report.outcome.stderr.contains(&format!("from {recoveries} deadlocks in all")));
        assert!(report.all("warnings").iter().all(|warning| warning["kind"] == "lock-order"), "{}", report.outcome);
    }
}
