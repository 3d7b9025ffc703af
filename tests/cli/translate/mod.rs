//! `sle-run translate`. The corpus runs under it too, and `attach/whole.rs` joins running processes.

mod programs;
mod tools;

use crate::errors::assert_refused;
use crate::fixture;
use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::stats::StatsFile;
use crate::support::{scratch_directory, sle_run};

#[test]
fn a_full_cache_is_flushed_while_threads_run() {
    let (_cores, file) = (reserve_cores(), StatsFile::new());
    run(file.sle_run(&["translate", "--cache-size=256K"]).arg(fixture("translate/flushes"))).assert_passed_quietly();
    assert!(file.field("flushes") >= 10, "{}", file.field("flushes"));
}

#[test]
fn changed_code_is_translated_again_and_not_stepped() {
    let (file, program) = (StatsFile::new(), Build::new("corpus/translation/code_rewrites.c").compile());
    run(file.sle_run(&["translate"]).arg(program)).assert_passed_quietly();
    assert!(file.field("blocks_withdrawn") >= 100);
    // Only the instruction that runs from a read-only page into a writable one is, once a round.
    assert_eq!((file.field("flushes"), file.field("instructions_stepped")), (0, 20));
}

#[test]
fn code_that_a_failed_mprotect_has_made_writable_may_change() {
    let program = Build::new("tests/cli/translate/failed_mprotect.c").compile();
    run(sle_run(&["translate"]).arg(program)).assert_passed_quietly();
}

#[test]
fn a_program_can_step_itself() {
    run(sle_run(&["translate"]).arg(fixture("translate/single_step"))).assert_passed_quietly();
}

#[test]
fn children_are_followed_and_the_status_is_the_programs() {
    let file = StatsFile::new();
    let outcome = run(file.sle_run(&["translate"]).args(["sh", "-c", "/bin/true; (/bin/true; /bin/true); exit 7"]));
    assert_eq!((outcome.code(), file.field("programs")), (Some(7), 4), "{outcome}");
}

#[test]
fn the_dump_shows_the_loaders_first_instruction() {
    let folder = scratch_directory();
    let dump = folder.path().join("dump");
    run(sle_run(&["translate", "--dump"]).arg(&dump).arg("true")).assert_success();
    let text = std::fs::read_to_string(dump).unwrap();
    let first = text.lines().find(|line| line.trim_start().starts_with("7f")).unwrap();
    assert_eq!(first.matches("mov rdi, rsp").count(), 2, "{first}");
}

#[test]
fn bad_options_are_refused() {
    for size in ["64", "1K", "2G", "lots", "99999999999M"] {
        assert_refused(&run(&mut sle_run(&["translate", "--cache-size", size, "true"])), 125, "256K to 1G");
    }
    assert_refused(&run(&mut sle_run(&["translate", "--trace", "/no/such/file", "true"])), 125, "/no/such/file");
    assert_refused(&run(&mut sle_run(&["translate", "no-such-program"])), 127, "not found");
}
