//! A trial run: `sle-run` elides a mutex in a copy of itself. That tries everything that a launch
//! needs at once, whichever seccomp profile or security module might forbid it.

use anyhow::{Context, Result, bail, ensure};
use std::ffi::c_int;
use std::hint::black_box;
use std::process::{Command, Stdio};

const SECTIONS: u64 = 1000;

/// What the copy does. Returns its exit status.
pub fn perform() -> c_int {
    let shared = Box::leak(Box::new((libc::PTHREAD_MUTEX_INITIALIZER, 0)));
    let (mutex, count) = (&raw mut shared.0, black_box(&raw mut shared.1));
    // SAFETY: both pointers are to a block that is never freed, and no other thread has them.
    unsafe {
        for _ in 0..SECTIONS {
            libc::pthread_mutex_lock(mutex);
            count.write_volatile(count.read_volatile() + 1);
            libc::pthread_mutex_unlock(mutex);
        }
        c_int::from(count.read_volatile() != SECTIONS)
    }
}

/// Runs the copy, and returns how many of its sections were elided.
pub fn watch() -> Result<u64> {
    let own = std::env::current_exe().context("/proc cannot be read; mount it")?;
    let mut command = Command::new(&own);
    command.args(["--elide=always", "--stats-json=/dev/fd/1", "--"]).arg(&own).args(["doctor", "--rehearse"]);
    let output = command.env_remove(crate::LOG_VARIABLE).stdin(Stdio::null()).output();
    let output = output.context("a trial run cannot start")?;
    if let Some(notice) = String::from_utf8_lossy(&output.stderr).lines().next() {
        bail!("{}", notice.split_once("real locks: ").map_or(notice, |(_, cause)| cause));
    }
    ensure!(output.status.success(), "a trial run ended with {}; report this as a bug", output.status);
    let stats: serde_json::Value = serde_json::from_slice(&output.stdout).context("a trial run reported nothing")?;
    let elided = stats["sections"]["elided"].as_u64().filter(|&elided| elided >= SECTIONS / 2);
    elided.with_context(|| format!("a trial run hardly elided, for these reasons: {}", stats["aborts"]))
}
