//! `sle-run translate --pid`, against the programs that test attaching.

use std::process::Command;

use nix::sys::signal::{Signal, kill};

use super::cycles::{churn, count, mapped};
use super::{Target, assert_quiet};
use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::{Process, run};
use crate::support::stats::StatsFile;
use crate::support::{scratch_directory, sle_run};

/// `await_detach` runs this many instructions at the least.
const SOME_WORK: u64 = 10_000;

fn start(name: &str) -> Target {
    let program = Build::new(format!("tests/cli/programs/attach/{name}.c")).flags(["-DWHOLE"]).compile();
    Target::start(&mut Command::new(program))
}

fn visit(target: Target) {
    let file = StatsFile::new();
    let visitor = Process::start(&mut file.sle_run(&["translate", "--count", "--pid", &target.pid().to_string()]));
    target.process.wait_for_output("done\n");
    kill(visitor.pid(), Signal::SIGINT).unwrap();
    let outcome = visitor.finish();
    assert!(outcome.code() == Some(0) && outcome.has_one_notice(), "{outcome}");
    assert!(file.field("instructions") >= SOME_WORK, "{outcome}");
    target.finish();
}

macro_rules! programs {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            visit(start(stringify!($name)));
        }
    )+};
}

programs!(ordinary, blocked_calls, signals_blocked, in_handler, held_locks, first_thread_gone, forks);

#[test]
fn threads_come_and_go_while_it_is_joined_and_left() {
    let (_cores, target) = (reserve_cores(), churn());
    let (before, pid) = (mapped(&target), target.pid().to_string());
    for size in ["256K", "64M"].iter().cycle().take(count(20)) {
        let file = StatsFile::new();
        assert_quiet(&run(&mut file.sle_run(&["translate", "--cache-size", size, "--duration=0.03", "--pid", &pid])));
        assert_eq!(file.field("programs"), 1);
        assert!(mapped(&target) <= before, "the mappings have grown");
    }
    target.finish();
}

#[test]
fn a_killed_frontend_leaves_it_running_for_the_next_to_clean_up() {
    let target = start("ordinary");
    let pid = target.pid().to_string();
    let visitor = Process::start(&mut sle_run(&["translate", "--pid", &pid]));
    target.process.wait_for_output("done\n");
    kill(visitor.pid(), Signal::SIGKILL).unwrap();
    visitor.finish();
    assert_quiet(&run(&mut sle_run(&["attach", "--duration=0", &pid])));
    target.finish();
}

#[test]
fn a_lock_is_discovered_profiled_and_elided_without_a_restart() {
    let (_cores, target, folder) = (reserve_cores(), start("spinning"), scratch_directory());
    let (pid, locks) = (target.pid().to_string(), folder.path().join("locks").display().to_string());
    let visit = |words: &[&str]| run(sle_run(words).args(["--duration=0.5", "--pid", &pid]));
    let found = visit(&["discover", "--save-locks", &locks]);
    assert!(found.code() == Some(0) && found.stderr.contains("can be elided"), "{found}");
    let profiled = visit(&["profile", "--locks", &locks]);
    assert!(profiled.code() == Some(0) && profiled.stderr.contains("post (spinning.c"), "{profiled}");
    let file = StatsFile::new();
    assert_quiet(&run(&mut file.attach(&["--locks", &locks, "--elide=always", "--duration=0.2"], &pid)));
    super::assert_elided(&file);
    target.finish();
}
