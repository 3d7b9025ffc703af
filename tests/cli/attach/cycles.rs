//! Attaching over and over to a busy program whose threads come and go.

use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use procfs::process::{MMPermissions, MMapPath};

use super::{Target, assert_quiet, program};
use crate::reserve_cores;
use crate::support::process::{Process, run};
use crate::support::sle_run;
use crate::support::stats::{MANY_SECTIONS, StatsFile};

const MODES: [&[&str]; 6] = [
    &["--elide=always"],
    &["--elide=auto"],
    &["--elide=always", "--inject-aborts=30"],
    &["--elide=never"],
    &["--elide=always", "--order=strict"],
    &["--elide=always", "--private-heap"],
];

pub fn count(short: usize) -> usize {
    if std::env::var_os("SLE_TEST_LONG").is_some() { 500 } else { short }
}

fn time_limit() -> Duration {
    Duration::from_secs(60 + count(0) as u64)
}

/// The program's own mappings are kept from growing: it has one heap, and reuses its stacks.
pub fn churn() -> Target {
    let tunables = "glibc.malloc.arena_max=1:glibc.pthread.stack_cache_size=1000000000";
    let mut target = Target::start(Command::new(program("churn")).env("GLIBC_TUNABLES", tunables));
    target.process = target.process.with_limit(time_limit());
    target
}

/// The size of the mappings, other than the heap, the stack and the read-only pages that come and go.
pub fn mapped(target: &Target) -> u64 {
    let maps = procfs::process::Process::new(target.pid().as_raw()).unwrap().maps().unwrap();
    let is_own = |map: &procfs::process::MemoryMap| match map.pathname {
        MMapPath::Heap | MMapPath::Stack => true,
        MMapPath::Anonymous => map.perms == MMPermissions::READ | MMPermissions::PRIVATE,
        _ => false,
    };
    maps.iter().filter(|map| !is_own(map)).map(|map| map.address.1 - map.address.0).sum()
}

/// Attaches and detaches in each mode in turn, and calls `check` after each time.
fn cycle(target: &Target, cycles: usize, check: impl Fn()) {
    let mut elided = 0;
    for options in MODES.iter().cycle().take(cycles) {
        let file = StatsFile::new();
        assert_quiet(&run(&mut file.attach(&[options, &["--duration=0.02"][..]].concat(), target.pid())));
        elided += file.read().elided;
        check();
    }
    assert!(elided >= MANY_SECTIONS * cycles as u64, "only {elided} sections were elided");
}

#[test]
fn attach_and_detach_leave_nothing_behind() {
    let (_cores, target) = (reserve_cores(), churn());
    let before = mapped(&target);
    cycle(&target, count(60), || assert!(mapped(&target) <= before, "the mappings have grown"));
    target.finish();
}

#[test]
fn target_that_forks_spawns_and_loads() {
    let (_cores, mut target) = (reserve_cores(), Target::named("restless"));
    target.process = target.process.with_limit(time_limit());
    cycle(&target, count(15), || ());
    target.finish();
}

/// An `execve` kills stopped threads and changes a thread's id, at any point of a pause.
#[test]
fn target_that_keeps_replacing_its_program() {
    let (_cores, mut target) = (reserve_cores(), Target::named("executes_again"));
    target.process = target.process.with_limit(time_limit());
    let mut attached = 0;
    for _ in 0..count(40) {
        let outcome = run(sle_run(&["attach", "--elide=always", "--duration=0.005"]).arg(target.pid().to_string()));
        // On a busy machine the target can spend all of an attach's patience inside `execve`.
        let (code, words) =
            if outcome.code() == Some(0) { (0, "replaced its program") } else { (125, "try again later") };
        assert!(outcome.code() == Some(code) && outcome.stderr.lines().all(|line| line.contains(words)), "{outcome}");
        attached += usize::from(code == 0);
    }
    assert!(attached > count(40) / 2);
    target.finish();
}

#[test]
fn runtime_of_a_killed_attach_goes_on_and_is_cleaned_up() {
    let (_cores, target) = (reserve_cores(), churn());
    let before = mapped(&target);
    let killed =
        Process::start(sle_run(&["attach", "--elide=always"]).arg(target.pid().to_string()).env("SLE_RUN_LOG", "info"));
    killed.wait_for_notice("attached");
    kill(killed.pid(), Signal::SIGKILL).unwrap();
    killed.finish();
    assert!(mapped(&target) > before);
    let file = StatsFile::new();
    assert_quiet(&run(&mut file.attach(&["--elide=always", "--order=strict", "--duration=0.3"], target.pid())));
    super::assert_elided(&file);
    assert!(mapped(&target) <= before);
    target.finish();
}

/// Each run cleans up after the last, attaches and detaches, so most of its life is spent in pauses.
#[test]
fn killing_sle_run_at_any_moment_harms_nothing() {
    let (_cores, target) = (reserve_cores(), churn());
    let visit = || {
        let mut command = sle_run(&["attach", "--elide=always", "--duration=0.002"]);
        command.arg(target.pid().to_string());
        command
    };
    let began = Instant::now();
    assert_quiet(&run(&mut visit()));
    let (life, mut random, mut killed) = (began.elapsed(), fastrand::Rng::with_seed(6), 0);
    for _ in 0..count(100) {
        let visitor = Process::start(&mut visit());
        std::thread::sleep(life.mul_f64(random.f64()));
        kill(visitor.pid(), Signal::SIGKILL).unwrap();
        let outcome = visitor.finish();
        assert!(outcome.stderr.is_empty(), "{outcome}");
        killed += usize::from(outcome.code().is_none());
    }
    assert!(killed > 0);
    assert_quiet(&run(&mut visit()));
    target.finish();
}
