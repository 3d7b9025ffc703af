//! `sle-run doctor`.

use std::path::Path;
use std::process::Command;

use crate::errors::assert_refused;
use crate::fixture;
use crate::support::build::Build;
use crate::support::process::{Outcome, Process, run};
use crate::support::{SLE_RUN, in_repository, sle_run};

fn doctor(program: &Path) -> Outcome {
    run(sle_run(&["doctor"]).arg(program))
}

#[track_caller]
fn assert_says(outcome: &Outcome, code: i32, grade: &str, text: &str) {
    let is_there = outcome.stdout.lines().any(|line| line.trim_start().starts_with(grade) && line.contains(text));
    assert!(outcome.code() == Some(code) && is_there && outcome.stderr.is_empty(), "{outcome}");
}

fn tree(flags: &[&str]) -> std::path::PathBuf {
    Build::new("corpus/workloads/tree.c").flags(["-O0"]).flags(flags).compile()
}

#[test]
fn a_trial_run_elides() {
    let outcome = run(&mut sle_run(&["doctor"]));
    assert_says(&outcome, 0, "ok", "a trial run elided");
    assert!(!outcome.stdout.contains('\x1b'), "{outcome}");
}

#[test]
fn forbidden_ptrace_fails_with_its_remedy() {
    let outcome = run(Command::new(fixture("without_ptrace")).args([SLE_RUN, "doctor"]));
    assert_says(&outcome, 1, "FAIL", "in a container allow ptrace");
}

#[test]
fn lock_calls_are_counted_however_they_are_linked() {
    for flags in [&[][..], &["-fno-plt"], &["-fcf-protection", "-Wl,-z,ibtplt"]] {
        let outcome = doctor(&tree(flags));
        assert_says(&outcome, 0, "ok", "mutex: can be elided; lock calls: 1 in tree");
        assert_says(&outcome, 0, "ok", "rwlock: can be elided; lock calls: 2 in tree");
        assert_says(&outcome, 0, "ok", "source lines");
    }
    assert_says(&doctor(&tree(&["-static"])), 0, "ok", "rwlock: can be elided");
}

#[test]
fn locks_in_libraries_are_found() {
    assert_says(&doctor(Path::new("kcprototest")), 0, "ok", "in libkyotocabinet");
}

#[test]
fn unknown_locks_point_to_discover() {
    assert_says(&doctor(&tree(&["-static", "-s"])), 1, "FAIL", "sle-run discover");
    let musl = Build::new("corpus/workloads/tree.c").compiler("musl-gcc").compile();
    assert_says(&doctor(&musl), 1, "FAIL", "it is not glibc");
    assert_says(&doctor(&musl), 1, "note", "mutex: from an unknown library");
}

#[test]
fn an_unknown_c_library_gets_real_locks_and_a_message() {
    for flags in [&[][..], &["-static"]] {
        let program = Build::new("corpus/workloads/counter.c").compiler("musl-gcc").flags(flags).compile();
        let outcome = run(sle_run(&["--elide=always"]).arg(program).arg("1"));
        assert!(outcome.passed() && outcome.has_one_notice() && outcome.stderr.contains("real locks"), "{outcome}");
    }
}

#[test]
fn what_is_not_a_program_is_named_as_such() {
    assert_says(&doctor(&in_repository("tests/cli/programs/exec_wrapper.sh")), 0, "note", "script");
    assert_refused(&doctor(&in_repository("LICENSE")), 125, "not a whole ELF program");
    assert_refused(&doctor(&in_repository("docs")), 125, "not a file");
    assert_refused(&doctor(Path::new("no-such-program")), 125, "not found");
    assert_refused(&run(&mut sle_run(&["doctor", "--pid", "2147483647"])), 125, "no process");
}

#[test]
fn a_process_is_checked_and_goes_on() {
    let (reader, input) = std::io::pipe().unwrap();
    let target = Process::start_with_input(&mut Command::new(fixture("attach/watched")), reader);
    target.wait_for_output("ready\n");
    let outcome = run(&mut sle_run(&["doctor", "--pid", &target.pid().to_string()]));
    assert_says(&outcome, 0, "ok", "mutex: can be elided; lock calls: 2 in watched");
    drop(input);
    target.finish().assert_success();
}

#[test]
fn colour_is_for_terminals_whose_user_allows_it() {
    let on_terminal = |no_color: &str| {
        let mut command = Command::new("script");
        command.args(["-qec", r#""$PROGRAM" doctor; "$PROGRAM" --help"#, "/dev/null"]).env("PROGRAM", SLE_RUN);
        run(command.env("TERM", "xterm").env("NO_COLOR", no_color).env("SHELL", "/bin/sh")).stdout
    };
    let (coloured, plain) = (on_terminal(""), on_terminal("1"));
    assert!(coloured.contains("\x1b[32mok") && coloured.contains("Usage:\x1b[0m"), "{coloured}");
    assert!(plain.contains("Usage:") && !plain.contains('\x1b'), "{plain}");
}
