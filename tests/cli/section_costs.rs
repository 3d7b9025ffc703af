//! What keeps a section from costing more than it must, as far as that shows without a clock.

use crate::support::process::run;
use crate::support::scratch_directory;
use crate::support::stats::{Stats, StatsFile};
use crate::{fixture, reserve_cores};

#[track_caller]
fn stats_of(options: &[&str], program: &str, arguments: &[&str]) -> Stats {
    let (program, file) = (fixture(program), StatsFile::new());
    let _cores = reserve_cores();
    run(file.sle_run(&["--elide=always"]).args(options).arg(program).args(arguments)).assert_passed_quietly();
    file.read()
}

#[test]
fn a_thread_stops_conflicting_with_its_own_allocations() {
    for reader in ["string", "page"] {
        let stats = stats_of(&[], "own_allocation", &[reader]);
        assert!(stats.elided_of("lock") >= 990 && stats.aborts_for("conflict") <= 2, "{reader}: {stats:?}");
    }
}

#[test]
fn one_long_section_leaves_short_ones_without_page_copies() {
    for long_one in ["sparse", "dense"] {
        let directory = scratch_directory();
        let file = directory.path().join("dump");
        let stats = stats_of(&["--dump", file.to_str().unwrap()], "copies_come_and_go", &[long_one]);
        assert!(stats.elided_of("lock") >= 100, "{long_one}: {stats:?}");
        let dump = std::fs::read_to_string(file).unwrap();
        let ran_on_copies = |function: &str| {
            let heading = dump.lines().find(|line| line.contains(function) && line.contains(", variant "));
            heading.unwrap_or_else(|| panic!("no trace starts in {function}: {dump}")).ends_with("variant 2")
        };
        assert_eq!([ran_on_copies("in_second"), ran_on_copies("in_last")], [long_one == "dense", false], "{long_one}");
    }
}

#[test]
fn readers_of_a_rwlock_keep_no_log_unless_the_order_is_strict() {
    let stats = stats_of(&[], "long_reader", &[]);
    assert!(stats.elided_of("reading_lock") >= 198 && stats.aborts_for("log_full") == 0, "{stats:?}");
    assert_eq!(stats_of(&["--order=strict"], "long_reader", &[]).elided_of("reading_lock"), 0);
}

#[test]
fn a_run_ahead_leaves_no_trace() {
    let stats = stats_of(&["--only=run-ahead"], "ahead_leaves_no_trace", &[]);
    assert!(stats.ran_ahead >= 2000 && stats.locked >= 2000 && stats.elided == 0, "{stats:?}");
}
