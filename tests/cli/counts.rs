//! Sections that only add to a shared count do not conflict over it.

use crate::support::process::run;
use crate::support::stats::{Stats, StatsFile};
use crate::{fixture, reserve_cores};

fn count(arguments: &[&str]) -> Stats {
    let (program, file) = (fixture("shared_count"), StatsFile::new());
    let _cores = reserve_cores();
    let outcome = run(file.sle_run(&["--elide=always"]).arg(program).args(arguments));
    assert!(outcome.passed(), "{outcome}");
    file.read()
}

#[test]
fn a_count_that_is_only_added_to_causes_no_conflict() {
    let stats = count(&[]);
    assert!(stats.elided > 1000 && stats.aborts_for("conflict") < 3, "{stats:?}");
}

#[test]
fn a_count_that_is_read_does() {
    let stats = count(&["read"]);
    assert!(stats.aborts_for("conflict") >= 3, "{stats:?}");
}
