//! Faults that did not hang the program this time, and the look-alikes that are no faults.

use std::path::Path;

use super::{Report, assert_cycle, program, source_line, variable};

fn in_both_modes(program: &Path, case: &str) -> [Report; 2] {
    [Report::detecting(program, case), Report::recovering(program, case)]
}

#[test]
fn opposite_orders_are_reported_once() {
    let orders = program("orders.c").compile();
    for report in in_both_modes(&orders, "") {
        assert!(report.outcome.passed() && report.all("deadlocks").is_empty(), "{}", report.outcome);
        let threads = report.warning("lock-order");
        assert_cycle(threads, 2);
        assert_eq!([0, 1].map(|at| &threads[at]["wants"]["site"]["function"]), ["forwards", "backwards"]);
    }
    for report in in_both_modes(&orders, "three") {
        assert_cycle(report.warning("lock-order"), 3);
    }
}

#[test]
fn orders_that_cannot_hang_are_not() {
    let orders = program("orders.c").compile();
    for case in ["gated", "tried", "readers", "reused"] {
        in_both_modes(&orders, case).iter().for_each(Report::assert_silent);
    }
}

#[test]
fn a_self_deadlock_ends_the_program_once_nobody_can_unlock() {
    let misuse = program("misuse.c").compile();
    for report in ["twice", "upgrade"].into_iter().flat_map(|case| in_both_modes(&misuse, case)) {
        assert_cycle(report.deadlock(false), 1);
        assert!(report.outcome.stderr.contains("warning: self-deadlock"), "{}", report.outcome);
    }
}

#[test]
fn a_mutex_used_as_a_semaphore_is_warned_of_and_works() {
    for report in in_both_modes(&program("misuse.c").compile(), "semaphore") {
        assert!(report.outcome.passed() && report.all("deadlocks").is_empty(), "{}", report.outcome);
        let [wait, unlock] = report.all("warnings") else { panic!("{}", report.outcome) };
        assert_eq!([&wait["kind"], &unlock["kind"]], ["self-deadlock", "stray-unlock"]);
        assert_eq!(unlock["threads"][1]["wants"]["site"]["function"], "take_twice");
    }
}

#[test]
fn an_unlock_without_a_lock() {
    for report in in_both_modes(&program("misuse.c").compile(), "free") {
        let [thread] = report.warning("stray-unlock") else { panic!("{}", report.outcome) };
        assert!(report.outcome.passed() && variable(&thread["wants"]) == "first", "{}", report.outcome);
        assert_eq!(thread["wants"]["site"]["function"], "unlock_only");
    }
}

#[test]
fn a_write_write_race_is_seen_at_publication() {
    let race = program("write_race.c").compile();
    let report = Report::recovering(&race, "");
    let store = &report.warning("write-race")[0]["wants"];
    assert_eq!((variable(store), source_line(store).as_str()), ("contested", "contested[0] = 1;"));
    Report::recovering(&race, "neighbour").assert_silent();
}

#[test]
fn a_wait_for_a_thread_of_lower_priority() {
    let priorities = program("priorities.c").compile();
    for report in in_both_modes(&priorities, "") {
        let [waiter, holder] = report.warning("priority-inversion") else { panic!("{}", report.outcome) };
        assert_eq!([&waiter["wants"]["site"]["function"], &holder["wants"]["site"]["function"]], ["main", "holder"]);
        assert_eq!(holder["priority"], "nice 19");
    }
    for case in ["waiter", "inherit"] {
        in_both_modes(&priorities, case).iter().for_each(Report::assert_silent);
    }
}
