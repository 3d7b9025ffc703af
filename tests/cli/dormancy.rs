//! The mutex functions are patched only while some lock is on trial or winning.

use crate::support::process::run;
use crate::support::sle_run;
use crate::{fixture, reserve_cores};

#[test]
fn the_patches_come_with_contention_and_go_when_nothing_wins() {
    let program = fixture("watch_own_gates");
    let _cores = reserve_cores();
    run(sle_run(&["--no-poll"]).arg(program)).assert_passed_quietly();
}

#[test]
fn a_mode_that_needs_every_call_patches_them_for_good() {
    run(sle_run(&["--elide=always"]).arg(fixture("watch_own_gates")).arg("patched")).assert_passed_quietly();
}
