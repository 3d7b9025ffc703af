//! The file that `--stats-json` writes.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{scratch_directory, sle_run};

/// The C library takes a few pthread locks of its own, at exit and for each new thread. This many
/// elided sections cannot all be those.
pub const MANY_SECTIONS: u64 = 100;

#[derive(Debug)]
pub struct Stats {
    pub elided: u64,
    pub locked: u64,
    pub ran_ahead: u64,
    pub aborts: BTreeMap<String, u64>,
    pub blocks_translated: u64,
    elided_by_lock: BTreeMap<String, u64>,
}

impl Stats {
    fn from_json(json: &Value) -> Option<Self> {
        if json["version"] != 1 {
            return None;
        }
        let mut elided_by_lock = BTreeMap::new();
        for entry in json["locks"].as_array().into_iter().flatten() {
            // The lock's address follows its name.
            let name = entry["lock"].as_str()?.split(' ').next()?;
            *elided_by_lock.entry(name.to_owned()).or_default() += entry["elided"].as_u64()?;
        }
        Some(Self {
            elided: json["sections"]["elided"].as_u64()?,
            locked: json["sections"]["locked"].as_u64()?,
            ran_ahead: json["sections"]["ran_ahead"].as_u64().unwrap_or(0),
            aborts: serde_json::from_value(json["aborts"].clone()).ok()?,
            blocks_translated: json["blocks_translated"].as_u64()?,
            elided_by_lock,
        })
    }

    /// The elided sections that began with the lock of this name.
    pub fn elided_of(&self, lock: &str) -> u64 {
        self.elided_by_lock.get(lock).copied().unwrap_or(0)
    }

    pub fn aborts_for(&self, reason: &str) -> u64 {
        self.aborts.get(reason).copied().unwrap_or(0)
    }
}

/// A place for one run's statistics.
pub struct StatsFile(TempDir);

impl StatsFile {
    pub fn new() -> Self {
        Self(scratch_directory())
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("stats.json")
    }

    /// `sle-run` with the given options, told to write its statistics here.
    pub fn sle_run(&self, options: &[&str]) -> Command {
        let mut command = sle_run(options);
        command.arg("--stats-json").arg(self.path());
        command
    }

    /// Likewise `sle-run attach`.
    pub fn attach(&self, options: &[&str], process: impl ToString) -> Command {
        let mut command = self.sle_run(&[&["attach"], options].concat());
        command.arg(process.to_string());
        command
    }

    /// A number at the top of the file.
    #[track_caller]
    pub fn field(&self, name: &str) -> u64 {
        let json: Value = serde_json::from_str(&fs::read_to_string(self.path()).unwrap()).unwrap();
        json[name].as_u64().unwrap_or_else(|| panic!("no {name} in {json}"))
    }

    pub fn try_read(&self) -> Result<Stats, String> {
        let text = fs::read_to_string(self.path()).map_err(|error| format!("no statistics were written: {error}"))?;
        serde_json::from_str(&text)
            .ok()
            .and_then(|json| Stats::from_json(&json))
            .ok_or_else(|| format!("malformed statistics: {text}"))
    }

    #[track_caller]
    pub fn read(&self) -> Stats {
        self.try_read().unwrap_or_else(|error| panic!("{error}"))
    }
}
