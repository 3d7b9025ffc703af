//! `--order=strict` reports unlocked writes that race with reads in a section, and nothing else.

use crate::support::build::Build;
use crate::support::process::run;
use crate::support::sle_run;
use crate::{fixture, reserve_cores};

const STRICT: [&str; 2] = ["--elide=always", "--order=strict"];

#[test]
fn race_is_reported_with_variable_and_reader() {
    let program = fixture("racing_write");
    let _cores = reserve_cores();
    let outcome = run(sle_run(&STRICT).arg(program));
    assert!(outcome.passed(), "{outcome}");
    for name in ["racing_counter", "sample_under_lock"] {
        assert!(outcome.stderr.contains(name), "{outcome}");
    }
}

#[test]
fn default_order_reports_nothing() {
    let program = fixture("racing_write");
    let _cores = reserve_cores();
    run(sle_run(&["--elide=always"]).arg(program)).assert_passed_quietly();
}

#[test]
fn conflicts_under_the_lock_are_not_races() {
    for source in
        ["locks/mutex_default.c", "locks/mixed_entries.c", "speculation/doomed_result.c", "litmus/privatisation.c"]
    {
        let program = Build::new(format!("corpus/{source}")).compile();
        let _cores = reserve_cores();
        run(sle_run(&STRICT).arg(program)).assert_passed_quietly();
    }
}
