//! `sle-run discover`, and the description files that it writes. The programs are in `corpus/discover/`.

mod files;
mod locks;
mod regions;

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::build::Build;
use crate::support::process::{Outcome, run};
use crate::support::{scratch_directory, sle_run};

fn build(name: &str, flags: &[&str]) -> PathBuf {
    Build::new(format!("corpus/discover/{name}.c")).flags(flags).compile()
}

/// What one run has found.
struct Found {
    folder: TempDir,
    json: Value,
    outcome: Outcome,
}

impl Found {
    fn by(command: impl FnOnce(&mut Command) -> Outcome) -> Self {
        let folder = scratch_directory();
        let [json, locks] = ["found.json", "found.locks"].map(|name| folder.path().join(name));
        let outcome = command(sle_run(&["discover", "--json"]).arg(&json).arg("--save-locks").arg(locks));
        outcome.assert_success();
        let json: Value = serde_json::from_slice(&std::fs::read(json).unwrap()).unwrap();
        assert_eq!(json["version"], 1);
        Self { folder, json, outcome }
    }

    fn with(options: &[&str], program: &Path) -> Self {
        let found = Self::by(|command| run(command.args(options).arg(program)));
        assert!(found.outcome.passed(), "{}", found.outcome);
        found
    }

    fn of(program: &Path) -> Self {
        Self::with(&[], program)
    }

    fn list(&self, name: &str) -> &[Value] {
        self.json[name].as_array().unwrap()
    }

    /// The path of the description file.
    fn description(&self) -> String {
        self.folder.path().join("found.locks").display().to_string()
    }
}
