//! `sle-run deadlocks`, on the programs in `corpus/deadlocks/`.

mod detection;
mod hung;
mod layouts;
mod recovery;
mod warnings;

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::support::build::Build;
use crate::support::process::{Outcome, run};
use crate::support::{scratch_directory, sle_run};

/// The exit status after a deadlock.
const DEADLOCKED: Option<i32> = Some(66);
const LEVELS: [&str; 2] = ["-O0", "-O2"];

fn program(file: &str) -> Build {
    Build::new(format!("corpus/deadlocks/{file}"))
}

/// What one run printed and saved.
struct Report {
    outcome: Outcome,
    json: Value,
}

impl Report {
    fn of(arguments: &[&str]) -> Self {
        let folder = scratch_directory();
        let file = folder.path().join("deadlocks.json");
        let outcome = run(sle_run(&["deadlocks", "--json"]).arg(&file).args(arguments));
        let json = serde_json::from_str(&fs::read_to_string(file).unwrap_or_default());
        let json: Value = json.unwrap_or_else(|error| panic!("{error}: {outcome}"));
        assert_eq!(json["version"], 1);
        Self { outcome, json }
    }

    fn detecting(program: &Path, case: &str) -> Self {
        Self::of(&[program.to_str().unwrap(), case])
    }

    fn recovering(program: &Path, case: &str) -> Self {
        Self::of(&["--recover", program.to_str().unwrap(), case])
    }

    fn all(&self, list: &str) -> &[Value] {
        self.json[list].as_array().unwrap()
    }

    /// The threads of the one deadlock.
    #[track_caller]
    fn deadlock(&self, recovered: bool) -> &[Value] {
        let [deadlock] = self.all("deadlocks") else { panic!("not one deadlock: {}", self.outcome) };
        assert_eq!(deadlock["recovered"], recovered, "{}", self.outcome);
        assert_eq!(self.outcome.code(), if recovered { Some(0) } else { DEADLOCKED }, "{}", self.outcome);
        deadlock["threads"].as_array().unwrap()
    }

    /// The threads of the one warning, which is of this kind.
    #[track_caller]
    fn warning(&self, kind: &str) -> &[Value] {
        let [warning] = self.all("warnings") else { panic!("not one warning: {}", self.outcome) };
        assert_eq!(warning["kind"], kind, "{}", self.outcome);
        warning["threads"].as_array().unwrap()
    }

    #[track_caller]
    fn assert_silent(&self) {
        self.outcome.assert_passed_quietly();
        assert!(self.all("deadlocks").is_empty() && self.all("warnings").is_empty(), "{}", self.json);
    }
}

/// The variable that a lock is, without its address.
fn variable(lock: &Value) -> &str {
    lock["name"].as_str().unwrap().split(' ').next().unwrap()
}

/// The text of the source line of a lock call.
fn source_line(lock: &Value) -> String {
    let (file, line) = (lock["site"]["file"].as_str().unwrap(), lock["site"]["line"].as_u64().unwrap());
    fs::read_to_string(file).unwrap().lines().nth(line as usize - 1).unwrap().trim().to_owned()
}

/// Checks that each thread wants a lock that the next one holds.
#[track_caller]
fn assert_cycle(threads: &[Value], length: usize) {
    assert_eq!(threads.len(), length, "{threads:#?}");
    for (thread, next) in threads.iter().zip(threads.iter().cycle().skip(1)) {
        let is_wanted = |held: &Value| held["name"] == thread["wants"]["name"];
        assert!(next["holds"].as_array().unwrap().iter().any(is_wanted), "{threads:#?}");
    }
}
