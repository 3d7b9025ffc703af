//! Description files that people write or spoil.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::locks::{assert_elided, assert_profiled};
use super::{Found, build};
use crate::errors::assert_refused;
use crate::reserve_cores;
use crate::support::process::run;
use crate::support::{scratch_directory, sle_run};

fn build_id(program: &Path) -> String {
    let notes = run(Command::new("readelf").arg("-n").arg(program)).stdout;
    notes.split("Build ID: ").nth(1).unwrap().split_whitespace().next().unwrap().to_owned()
}

/// Its lock's table starts on the fourth line.
fn by_hand(program: &Path) -> String {
    let lock = "protocol = \"functions\"\nverified = true\nacquire = \"version_lock\"\nrelease = \"version_unlock\"\nreturns = \"nothing\"";
    format!("version = 1\nbuild-id = \"{}\"\n\n[[lock]]\n{lock}\n", build_id(program).to_uppercase())
}

#[test]
fn a_pair_of_functions_is_described_by_hand() {
    let (_cores, folder) = (reserve_cores(), scratch_directory());
    let path = folder.path().join("by hand.locks");
    for flags in [&["-O0"][..], &["-O2", "-fcf-protection"]] {
        let program = build("own_functions", flags);
        let as_windows_saves = format!("\u{feff}{}", by_hand(&program).replace('\n', "\r\n"));
        fs::write(&path, as_windows_saves.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
        assert_profiled(path.to_str().unwrap(), &program);
        assert_elided(path.to_str().unwrap(), &program);
    }
}

#[track_caller]
fn assert_fault(text: &str, program: &Path, line: usize, cause: &str) {
    let folder = scratch_directory();
    let path = folder.path().join("bad.locks");
    fs::write(&path, text).unwrap();
    let outcome = run(sle_run(&["--locks"]).args([&path, program]));
    assert_refused(&outcome, 125, &format!("bad.locks:{line}: "));
    assert_refused(&outcome, 125, cause);
}

#[test]
fn a_malformed_file_gets_its_line_and_the_cause() {
    let program = build("own_functions", &[]);
    let faults = [
        ("version = 1", "version = 2", 1, "upgrade"),
        ("[[lock]]", "[[lock]", 4, "]"),
        ("\"functions\"", "\"magic\"", 5, "unknown variant `magic`"),
        ("verified", "verify", 6, "unknown field `verify`"),
        ("\"version_lock\"", "\"no_such_lock\"", 7, "there is no function no_such_lock"),
        ("\"version_lock\"", "1.5", 7, "give an address"),
        ("\"version_unlock\"", "0x1", 8, "no instruction starts at 0x1"),
        ("\"version_unlock\"", "[]", 8, "empty"),
        ("returns = \"nothing\"", "", 5, "needs returns"),
        ("\"nothing\"", "\"void\"", 9, "give a number"),
        ("\"functions\"", "\"spin\"\nsize = 3", 6, "1, 2, 4 or 8"),
        ("\"functions\"", "\"spin\"\nsize = 4", 8, "the instruction at"),
    ];
    for (right, wrong, line, cause) in faults {
        assert_fault(&by_hand(&program).replace(right, wrong), &program, line, cause);
    }
    assert_fault("", &program, 1, "missing field");
    assert_refused(&run(sle_run(&["--locks", "/no/such.locks"]).arg(&program)), 125, "cannot read /no/such.locks");
}

#[test]
fn a_file_for_another_build_is_refused() {
    let (program, other) = (build("own_functions", &[]), build("own_functions", &["-O1"]));
    assert_fault(
        &by_hand(&program),
        &other,
        2,
        &format!("another build: {} has build id {}", other.display(), build_id(&other)),
    );
}

#[test]
fn a_ticket_lock_is_not_elided_even_if_it_is_called_verified() {
    let (_cores, program) = (reserve_cores(), build("ticket", &[]));
    let text = fs::read_to_string(Found::of(&program).description()).unwrap();
    assert_fault(&text.replace("verified = false", "verified = true"), &program, 7, "cannot be elided");
}
