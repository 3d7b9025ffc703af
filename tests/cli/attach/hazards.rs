//! One attach and one detach, each against a program in some awkward state.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Uid;
use tempfile::TempDir;

use super::{Target, assert_elided, assert_quiet, program};
use crate::errors::assert_refused;
use crate::support::build::Build;
use crate::support::process::{Process, run};
use crate::support::stats::StatsFile;
use crate::support::{scratch_directory, sle_run};

macro_rules! programs {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            Target::named(stringify!($name)).visit_and_finish();
        }
    )+};
}

programs!(
    blocked_calls,
    signals_blocked,
    creating_thread,
    inside_patch,
    in_handler,
    held_locks,
    first_thread_gone,
    writable_constants,
    ring_buffer,
    loads_library,
    forks
);

#[test]
fn each_ending_signal_detaches() {
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT] {
        let target = Target::named("ordinary");
        assert_quiet(&target.visit(&["--inject-aborts=20"], "done\n", signal));
        target.finish();
    }
}

#[test]
fn statistics_name_the_lock_and_the_cache_is_filled() {
    let cache = scratch_directory();
    // The second visit starts from the lessons of the first.
    for _ in 0..2 {
        let target = Target::named("ordinary");
        let outcome = target.visit(&["--stats", "--cache", cache.path().to_str().unwrap()], "done\n", Signal::SIGINT);
        assert!(
            outcome.stderr.contains("taken in ledger_section") && !outcome.stderr.contains("ignoring"),
            "{outcome}"
        );
        target.finish();
        assert_eq!(fs::read_dir(&cache).unwrap().count(), 1);
    }
}

#[test]
fn static_programs() {
    for flag in ["-static", "-static-pie"] {
        let built = Build::new("tests/cli/programs/attach/ordinary.c").flags([flag]).compile();
        Target::start(&mut Command::new(built)).visit_and_finish();
    }
}

#[test]
fn another_user() {
    if !Uid::effective().is_root() {
        return eprintln!("skipped: only root can attach to another user's process");
    }
    Target::start(Command::new(program("ordinary")).arg("hidden")).visit_and_finish();
}

/// A folder with copies of the C library and of a program that uses it.
fn private_copies() -> TempDir {
    let directory = scratch_directory();
    let library = run(Command::new("gcc").arg("-print-file-name=libc.so.6")).stdout;
    run(Command::new("cp").arg(library.trim()).arg(program("ordinary")).arg(directory.path())).assert_success();
    directory
}

#[test]
fn files_replaced_on_disk() {
    let directory = private_copies();
    let target =
        Target::start(Command::new(directory.path().join("ordinary")).env("LD_LIBRARY_PATH", directory.path()));
    for name in ["libc.so.6", "ordinary"] {
        fs::remove_file(directory.path().join(name)).unwrap();
        fs::write(directory.path().join(name), "a newer version").unwrap();
    }
    assert!(fs::read_to_string(format!("/proc/{}/maps", target.pid())).unwrap().contains("libc.so.6 (deleted)"));
    target.visit_and_finish();
}

#[test]
fn another_mount_namespace() {
    const UNSHARE: [&str; 3] = ["--user", "--map-root-user", "--mount"];
    if run(Command::new("unshare").args(UNSHARE).arg("true")).code() != Some(0) {
        return eprintln!("skipped: this system does not let us make a mount namespace");
    }
    let (copies, hidden) = (private_copies(), scratch_directory());
    let script = r#"mount -t tmpfs none "$2" && cp "$1"/* "$2" && LD_LIBRARY_PATH=$2 exec "$2/ordinary""#;
    let target = Target::start(
        Command::new("unshare").args(UNSHARE).args(["sh", "-c", script, "sh"]).args([copies.path(), hidden.path()]),
    );
    assert_eq!(fs::read_dir(&hidden).unwrap().count(), 0);
    target.visit_and_finish();
}

#[test]
fn runtime_that_cannot_go_is_left_inert_and_picked_up() {
    let target = Target::named("parked_in_gate");
    let outcome = target.visit(&[], "parked\n", Signal::SIGINT);
    assert!(outcome.has_one_notice() && outcome.stderr.contains("stays mapped"), "{outcome}");
    assert_refused(&run(sle_run(&["attach", "--order=strict"]).arg(target.pid().to_string())), 125, "same options");
    target.visit_and_finish();
}

#[test]
fn target_exits() {
    let (target, file) = (Target::named("ends"), StatsFile::new());
    assert_quiet(&run(&mut file.attach(&["--elide=always"], target.pid())));
    assert_elided(&file);
    target.finish();
}

#[test]
fn target_replaces_its_program() {
    let (target, file) = (Target::start(Command::new(program("ends")).arg(program("ordinary"))), StatsFile::new());
    let outcome = run(&mut file.attach(&["--elide=always"], target.pid()));
    assert_refused(&outcome, 0, "replaced its program");
    assert_elided(&file);
    target.process.wait_for_output("ready\nready\n");
    target.visit_and_finish();
}

#[test]
fn target_that_is_stopped_at_the_detach_stays_stopped() {
    let (target, file) = (Target::named("ordinary"), StatsFile::new());
    let visitor = Process::start(&mut file.attach(&["--elide=always"], target.pid()));
    target.process.wait_for_output("done\n");
    kill(target.pid(), Signal::SIGSTOP).unwrap();
    target.await_state('T');
    kill(visitor.pid(), Signal::SIGINT).unwrap();
    assert_quiet(&visitor.finish());
    assert_elided(&file);
    target.await_state('T');
    kill(target.pid(), Signal::SIGCONT).unwrap();
    target.finish();
}
