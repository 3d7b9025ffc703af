//! The instruction counter and the memory tracer, on programs with known answers.

use std::path::{Path, PathBuf};

use crate::support::build::Build;
use crate::support::process::{Outcome, run};
use crate::support::stats::StatsFile;
use crate::support::{scratch_directory, sle_run};

/// Where the programs without a C library have their data.
const DATA: u64 = 0x60_0000;

fn freestanding(name: &str, turns: u64) -> PathBuf {
    let flags =
        ["-nostdlib", "-static", &format!("-DTURNS={turns}"), &format!("-Wl,-Tdata={DATA:#x}")].map(str::to_owned);
    Build::new(format!("tests/cli/programs/translate/{name}.S")).flags(flags).compile()
}

fn count(program: &Path) -> (u64, Outcome) {
    let file = StatsFile::new();
    let outcome = run(file.sle_run(&["translate", "--count"]).arg(program));
    assert_eq!(outcome.stderr, format!("sle-run: {} instructions\n", file.field("instructions")));
    (file.field("instructions"), outcome)
}

/// Each access's kind, size and address.
fn trace(program: &Path) -> (Vec<(String, u64, u64)>, Outcome) {
    let folder = scratch_directory();
    let file = folder.path().join("trace");
    let outcome = run(sle_run(&["translate", "--trace"]).arg(&file).arg(program));
    outcome.assert_success();
    let access = |line: &str| {
        let [_thread, _pc, kind, size, address] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        (kind.to_owned(), size.parse().unwrap(), u64::from_str_radix(&address[2..], 16).unwrap())
    };
    (std::fs::read_to_string(file).unwrap().lines().map(access).collect(), outcome)
}

#[test]
fn the_count_is_exact() {
    assert_eq!(count(&freestanding("known", 1000)).0, 3 * 1000 + 18);
}

#[test]
fn signals_neither_lose_nor_repeat_a_block() {
    const TURNS: u64 = 20_000_000;
    let (instructions, outcome) = count(&freestanding("interrupted", TURNS));
    let signals = outcome.stdout.len() as u64;
    assert!(signals > 0, "{outcome}");
    assert_eq!(instructions, 4 * TURNS + 23 + 4 * signals);
}

#[test]
fn the_trace_is_exact_through_many_buffers() {
    const TURNS: usize = 400_000;
    let (accesses, _) = trace(&freestanding("known", TURNS as u64));
    let rest = [
        ("w", 8, 248),
        ("r", 8, 248),
        ("w", 2, 16),
        ("w", 2, 18),
        ("r", 2, 32),
        ("r", 2, 34),
        ("r", 8, 48),
        ("r", 1, 64),
    ];
    let expected = std::iter::repeat_n(("rw", 4, 0), TURNS).chain(rest);
    let expected: Vec<_> = expected.map(|(kind, size, offset)| (kind.to_owned(), size, DATA + offset)).collect();
    assert_eq!(accesses.len(), expected.len());
    assert_eq!(accesses.iter().zip(&expected).find(|(found, expected)| found != expected), None);
}

#[test]
fn a_gather_is_traced_lane_by_lane() {
    if !is_x86_feature_detected!("avx2") {
        return eprintln!("skipped: the processor has no gathers");
    }
    let (accesses, outcome) = trace(&Build::new("tests/cli/programs/translate/gather.c").flags(["-mavx2"]).compile());
    let table = u64::from_str_radix(&outcome.stdout.trim()[2..], 16).unwrap();
    let reads = accesses.iter().filter(|(kind, _, address)| kind == "r" && (table..table + 256).contains(address));
    assert_eq!(
        reads.map(|(_, size, address)| (*size, (address - table) / 4)).collect::<Vec<_>>(),
        [(4, 3), (4, 1), (4, 60)]
    );
}
