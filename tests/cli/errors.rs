//! Each thing that can go wrong at launch gets one line on standard error, and a program that can
//! still run natively does.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::Uid;
use tempfile::TempDir;

use crate::fixture;
use crate::support::build::Build;
use crate::support::process::{Outcome, run};
use crate::support::{SLE_RUN, scratch_directory, sle_run};

#[track_caller]
pub fn assert_refused(outcome: &Outcome, code: i32, mention: &str) {
    assert_eq!(outcome.code(), Some(code), "{outcome}");
    assert!(outcome.has_one_notice() && outcome.stderr.contains(mention), "{outcome}");
    assert_eq!(outcome.stdout, "");
}

#[track_caller]
fn assert_ran_natively(outcome: &Outcome, mention: &str) {
    assert!(outcome.passed() && outcome.has_one_notice(), "{outcome}");
    assert!(outcome.stderr.contains(mention), "{outcome}");
}

/// Copies a file in a child process. Had we opened the copy for writing, another test's child could
/// inherit the descriptor for a moment and make the file impossible to execute.
fn install(original: &Path, directory: &TempDir, mode: &str) -> PathBuf {
    let copy = directory.path().join("program");
    run(Command::new("install").args(["-m", mode]).arg(original).arg(&copy)).assert_success();
    copy
}

fn freestanding(flags: &[&str]) -> PathBuf {
    Build::new("tests/cli/programs/freestanding.S").flags(["-nostdlib", "-static"]).flags(flags).compile()
}

#[test]
fn missing_file() {
    for name in ["/nonexistent/program", "no-such-program-in-path"] {
        assert_refused(&run(&mut sle_run(&[name])), 127, name);
        assert_refused(&run(&mut sle_run(&["--stats", name])), 127, name);
    }
}

#[test]
fn not_executable() {
    let directory = scratch_directory();
    let file = install(&fixture("probe"), &directory, "644");
    for path in [file.as_path(), directory.path()] {
        assert_refused(&run(sle_run(&[]).arg(path)), 126, path.to_str().unwrap());
    }
}

#[test]
fn bad_options() {
    for (option, mention) in
        [("--no-such-option", "--no-such-option"), ("--elide=sometimes", "sometimes"), ("--inject-aborts=101", "101")]
    {
        assert_refused(&run(&mut sle_run(&[option, "true"])), 125, mention);
    }
}

#[test]
fn no_program() {
    let outcome = run(&mut sle_run(&["--stats"]));
    assert_refused(&outcome, 125, "");
}

#[test]
fn elf_of_32_bits() {
    let program = freestanding(&["-m32"]);
    let outcome = run(sle_run(&[]).arg(&program));
    // Not every kernel runs 32-bit programs.
    if run(Command::new("env").arg(&program)).passed() {
        assert_ran_natively(&outcome, "32-bit");
    } else {
        assert_refused(&outcome, 126, "32-bit");
    }
}

#[test]
fn foreign_elf() {
    const MACHINE_FIELD: std::ops::Range<usize> = 18..20;
    // No emulator is likely to be registered for Itanium.
    const EM_IA_64: u16 = 50;
    let directory = scratch_directory();
    let mut image = fs::read(freestanding(&[])).unwrap();
    image[MACHINE_FIELD].copy_from_slice(&EM_IA_64.to_le_bytes());
    let edited = directory.path().join("edited");
    fs::write(&edited, image).unwrap();
    let program = install(&edited, &directory, "755");
    assert_refused(&run(sle_run(&[]).arg(program)), 126, "x86-64");
}

#[test]
fn set_uid_program_keeps_its_identity() {
    const NOBODY: u32 = 65534;
    let directory = scratch_directory();
    let program = install(&fixture("probe"), &directory, "755");
    if Uid::effective().is_root() {
        chown(&program, Some(NOBODY), None).unwrap();
    }
    run(Command::new("chmod").arg("u+s").arg(&program)).assert_success();

    let native = run(Command::new(&program).arg("user"));
    let outcome = run(sle_run(&[]).arg(&program).arg("user"));
    outcome.assert_success();
    assert_eq!(outcome.stdout, native.stdout);
    assert!(outcome.has_one_notice() && outcome.stderr.contains("set-uid"), "{outcome}");
}

#[test]
fn ptrace_forbidden() {
    let outcome = run(Command::new(fixture("without_ptrace"))
        .env_remove("SLE_RUN_LOG")
        .arg(SLE_RUN)
        .arg(fixture("marked_section")));
    assert_ran_natively(&outcome, "ptrace");
}

#[test]
fn no_recognisable_locks() {
    assert_ran_natively(&run(sle_run(&[]).arg(freestanding(&[]))), "lock");
}
