//! `sle-run races`, on the programs in `corpus/races/` and on real ones.

mod clean;
mod planted;
mod reports;

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::support::build::Build;
use crate::support::process::{Outcome, Process, run};
use crate::support::{in_repository, scratch_directory, sle_run};

const SAMPLING: &[&str] = &[];
const FULL: &[&str] = &["--full"];
const LIMIT: Duration = Duration::from_secs(120);

/// Builds a program of `corpus/races/` with these flags. Those in C and C++ have debug information anyway.
fn program(file: &str, flags: &[&str]) -> PathBuf {
    let source = in_repository("corpus/races").join(file);
    if !file.ends_with(".rs") {
        return Build::new(source).flags(file.contains("openmp").then_some("-fopenmp")).flags(flags).compile();
    }
    let name = format!("races-{}{}", file.replace(['/', '.'], "-"), flags.concat());
    let output = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    run(Command::new("rustc").args(["--edition=2021", "-O"]).args(flags).arg(source).arg("-o").arg(&output))
        .assert_success();
    output
}

/// What one run printed and saved.
struct Report {
    outcome: Outcome,
    json: Value,
}

impl Report {
    fn of(options: &[&str], command: &[impl AsRef<OsStr>]) -> Self {
        let folder = scratch_directory();
        let file = folder.path().join("races.json");
        let process = Process::start(sle_run(&["races", "--json"]).arg(&file).args(options).args(command));
        let outcome = process.with_limit(LIMIT).finish();
        let json = serde_json::from_slice(&fs::read(file).unwrap_or_default());
        Self { json: json.unwrap_or_else(|error| panic!("{error}: {outcome}")), outcome }
    }

    fn races(&self) -> &[Value] {
        self.json["races"].as_array().expect("a list of races")
    }
}
