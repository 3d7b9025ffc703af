//! Programs that Debian ships pass their own checks under `--elide=always`. `SLE_TEST_LONG=1` gives
//! them more to do.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::reserve_cores;
use crate::support::process::{Outcome, Process, run};
use crate::support::stats::StatsFile;
use crate::support::{in_repository, scratch_directory};

fn scale() -> u32 {
    let long = std::env::var_os("SLE_TEST_LONG").is_some_and(|value| value == "1");
    if long { 20 } else { 1 }
}

/// An amount of work, given as that of the quick run.
pub fn scaled(quick: u32) -> u32 {
    quick * scale()
}

pub fn time_limit() -> Duration {
    Duration::from_secs(60) * scale()
}

/// Runs a command that must succeed, and must really have met the lock hooks.
fn run_elided(configure: impl FnOnce(&mut Command) -> &mut Command) -> Outcome {
    let _cores = reserve_cores();
    let file = StatsFile::new();
    let outcome = Process::start(configure(&mut file.sle_run(&["--elide=always"]))).with_limit(time_limit()).finish();
    outcome.assert_success();
    let stats = file.read();
    assert!(stats.elided > 0, "{stats:?} from {outcome}");
    outcome
}

fn check_kyoto_cabinet(program: &str) {
    let records = scaled(2000).to_string();
    for test in
        [["order", "-th", "4", "-rnd", "-etc"], ["wicked", "-th", "4", "-it", "1"], ["tran", "-th", "2", "-it", "1"]]
    {
        let outcome = run_elided(|command| command.arg(program).args(test).arg(&records));
        assert!(outcome.stdout.trim_end().ends_with("\nok"), "{outcome}");
    }
}

#[test]
fn kcprototest() {
    check_kyoto_cabinet("kcprototest");
}

#[test]
fn kccachetest() {
    check_kyoto_cabinet("kccachetest");
}

#[test]
fn kcgrasstest() {
    check_kyoto_cabinet("kcgrasstest");
}

#[test]
fn db_bench() {
    let directory = scratch_directory();
    let keys = scaled(5000);
    let outcome = run_elided(|command| {
        command
            .args(["db_bench", "--benchmarks=fillseq,readrandom", "--threads=4"])
            // A small buffer brings the flush and compaction threads into play.
            .args(["--write_buffer_size=262144", "--compression_type=none"])
            .arg(format!("--num={keys}"))
            .arg(format!("--db={}", directory.path().display()))
    });
    assert!(outcome.stdout.contains(&format!("({keys} of {keys} found)")), "{outcome}");
}

#[test]
fn sysbench_mutex() {
    let outcome = run_elided(|command| {
        command
            .args(["sysbench", "mutex", "--threads=4", "--mutex-num=16", "--mutex-loops=100"])
            .arg(format!("--mutex-locks={}", scaled(50_000)))
            .arg("run")
    });
    let events = outcome.stdout.lines().find_map(|line| line.trim().strip_prefix("total number of events:"));
    assert_eq!(events.map(str::trim), Some("4"), "{outcome}");
}

#[test]
fn pigz_round_trip() {
    let directory = scratch_directory();
    let (plain, packed) = (directory.path().join("text"), directory.path().join("text.gz"));
    let text: String = (0..u64::from(scaled(300_000))).map(|line| format!("{}\n", line * line % 1_000_003)).collect();
    fs::write(&plain, &text).unwrap();

    let compress = ["pigz", "--processes", "4", "--blocksize", "32", "--stdout"];
    let compressed = run_elided(|command| command.args(compress).arg(&plain));
    let native = run(Command::new(compress[0]).args(&compress[1..]).arg(&plain));
    assert!(compressed.raw_stdout == native.raw_stdout, "the archives differ");

    fs::write(&packed, compressed.raw_stdout).unwrap();
    let restored = run_elided(|command| command.args(["pigz", "--decompress", "--stdout"]).arg(&packed));
    assert!(restored.stdout == text, "the text changed");
}

#[test]
fn threaded_python() {
    let script = in_repository("tests/cli/programs/threads.py");
    run_elided(|command| command.args(["/usr/bin/python3", "-I"]).arg(script).arg(scaled(3000).to_string()))
        .assert_passed_quietly();
}
