//! Building `sle-run` and the workloads.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::process::Process;
use crate::workload::{Library, Workload};

const CARGO_LIMIT: Duration = Duration::from_secs(30 * 60);
const COMPILER_LIMIT: Duration = Duration::from_secs(120);

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// Builds the release `sle-run`, and returns its path.
pub fn sle_run() -> Result<PathBuf> {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["build", "--release", "--package", "sle-run", "--message-format=json-render-diagnostics"]);
    // `cargo run` describes this package in variables that would make Cargo rebuild the other.
    let describes_package = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(describes_package) {
        cargo.env_remove(name);
    }
    cargo.arg("--manifest-path").arg(in_repository("Cargo.toml"));
    let messages = Process::start_with_errors(&mut cargo, Some(Stdio::inherit()), CARGO_LIMIT)?.finish()?.stdout;
    serde_json::Deserializer::from_slice(&messages)
        .into_iter::<Value>()
        .flatten()
        .filter(|message| message["target"]["name"] == "sle-run")
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .context("Cargo built no sle-run")
}

/// What guards a workload's sections.
#[derive(Clone, Copy, Debug)]
pub enum Locking {
    Unchanged,
    Spin,
    Transactions,
}

/// A temporary folder of programs and their inputs.
pub struct Workshop(TempDir);

impl Workshop {
    /// The folder lies beside this program, because `/tmp` may be mounted without permission to execute.
    pub fn new() -> Result<Self> {
        let beside = env::current_exe()?.with_file_name("");
        let folder = tempfile::Builder::new().prefix("sle-bench-").tempdir_in(&beside);
        Ok(Self(folder.with_context(|| format!("cannot make a folder in {}", beside.display()))?))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Compiles a workload unless that has been done, and returns the program's path.
    pub fn build(&self, workload: &Workload, locking: Locking) -> Result<PathBuf> {
        let folder = self.path().join(format!("{locking:?}").to_lowercase());
        let output = folder.join(workload.name());
        if output.exists() {
            return Ok(output);
        }
        fs::create_dir_all(&folder)?;
        let source = in_repository(workload.source);
        let mut compiler = Command::new(if workload.source.ends_with(".cpp") { "g++" } else { "gcc" });
        compiler.args(["-O2", "-g", "-pthread", "-I"]).arg(in_repository("corpus/workloads"));
        match locking {
            Locking::Unchanged => compiler.arg(source),
            Locking::Spin => compiler.arg("-include").arg(in_repository("tools/c/spin_lock.h")).arg(source),
            Locking::Transactions => {
                let copy = output.with_extension("c");
                fs::write(&copy, with_transactions(workload)?)?;
                compiler.arg("-fgnu-tm").arg(copy)
            }
        };
        compiler.args(workload.library.map(|library| format!("-l{}", library.name))).arg("-o").arg(&output);
        Process::run(&mut compiler, COMPILER_LIMIT).context("cannot compile; Debian's gcc and g++ are needed")?;
        Ok(output)
    }
}

/// Whether the linker can find a library.
pub fn has_library(library: Library) -> bool {
    let question = format!("-print-file-name=lib{}.so", library.name);
    Process::run(Command::new("gcc").arg(question), COMPILER_LIMIT).is_ok_and(|answer| answer.stdout.starts_with(b"/"))
}

fn with_transactions(workload: &Workload) -> Result<String> {
    let mut text = fs::read_to_string(in_repository(workload.source))?;
    for (old, new) in workload.to_transactions {
        ensure!(text.contains(old), "{} no longer contains {old:?}", workload.source);
        text = text.replace(old, new);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rewrite_still_applies() {
        for workload in crate::workload::CORPUS {
            with_transactions(workload).unwrap();
        }
    }
}
