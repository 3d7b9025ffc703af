//! A C library whose locks are not laid out as the runtime expects.

use super::{Report, program};
use crate::support::process::{Outcome, run};
use crate::support::stats::{MANY_SECTIONS, StatsFile};

#[track_caller]
fn assert_passed_with_notice(outcome: &Outcome) {
    assert!(outcome.passed() && outcome.has_one_notice(), "{outcome}");
    assert!(outcome.stderr.contains("mutex is not laid out as expected"), "{outcome}");
}

#[test]
fn its_locks_are_left_alone_with_a_notice() {
    for word in ["-DWORD=0", "-DWORD=1"] {
        let program = program("other_layout.c").flags([word]).compile();
        for report in [Report::detecting(&program, ""), Report::recovering(&program, "")] {
            assert_passed_with_notice(&report.outcome);
        }
        let file = StatsFile::new();
        assert_passed_with_notice(&run(file.sle_run(&["--elide=always"]).arg(&program)));
        assert!(file.read().elided < MANY_SECTIONS, "{:?}", file.read());
    }
}
