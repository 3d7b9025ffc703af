//! What the end-to-end tests share: building C and C++ programs, running processes under a time
//! limit, and reading `sle-run`'s statistics.
#![allow(dead_code, reason = "each test binary uses a different part")]

pub mod build;
pub mod process;
pub mod stats;

use std::path::{Path, PathBuf};
use std::process::Command;

pub const SLE_RUN: &str = env!("CARGO_BIN_EXE_sle-run");

/// A path given relative to the root of the repository.
pub fn in_repository(path: impl AsRef<Path>) -> PathBuf {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.parent().expect("a workspace").join(path)
}

/// `sle-run` with the given options, and with its logs off whatever the caller's environment says.
pub fn sle_run(options: &[&str]) -> Command {
    let mut command = Command::new(SLE_RUN);
    command.args(options).env_remove("SLE_RUN_LOG");
    command
}

/// A directory that is removed when dropped. It lies under `target`, because `/tmp` may be mounted
/// without permission to execute.
pub fn scratch_directory() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a scratch directory")
}
