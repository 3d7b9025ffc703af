//! Programs without races get no report in either mode, and give their usual results.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use super::{FULL, Report, SAMPLING, program};
use crate::reserve_cores;
use crate::support::build::Build;
use crate::support::process::run;
use crate::support::{in_repository, scratch_directory};

#[track_caller]
fn assert_clean(command: &[impl AsRef<OsStr>], output: &[u8]) {
    for mode in [SAMPLING, FULL] {
        let report = Report::of(mode, command);
        report.outcome.assert_success();
        assert!(report.races().is_empty() && report.outcome.stderr.is_empty(), "{}", report.outcome);
        assert!(report.outcome.raw_stdout == output, "the output differs: {}", report.outcome);
    }
}

#[track_caller]
fn assert_passes(file: &str, flags: &[&str]) {
    assert_clean(&[program(&format!("clean/{file}"), flags)], b"ok\n");
}

#[test]
fn c_programs() {
    for entry in fs::read_dir(in_repository("corpus/races/clean")).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        if file.ends_with(".c") {
            [["-O0"], ["-O2"]].iter().for_each(|level| assert_passes(&file, level));
        }
    }
}

#[test]
fn static_programs() {
    ["c_library.c", "neighbours.c", "waits.c"].iter().for_each(|file| assert_passes(file, &["-static"]));
}

#[test]
fn cpp() {
    ["-O0", "-O2"].iter().for_each(|level| assert_passes("standard_library.cpp", &["-std=c++20", level]));
}

#[test]
fn rust_with_and_without_debug_information() {
    ["-g", "-Cstrip=symbols"].iter().for_each(|flag| assert_passes("standard_library.rs", &[flag]));
}

#[test]
fn llvm_openmp() {
    let build = Build::new("corpus/races/clean/openmp.c").compiler("clang").flags(["-fopenmp"]);
    assert_clean(&[build.compile()], b"ok\n");
}

/// Each does a share of its work, unless `SLE_TEST_LONG` is set.
#[test]
fn the_seven_workloads() {
    let _cores = reserve_cores();
    let (folder, share) =
        (scratch_directory(), if std::env::var_os("SLE_TEST_LONG").is_some() { "" } else { " / 100" });
    let workloads = in_repository("corpus/workloads");
    for file in ["counter.c", "finegrain.c", "queue.c", "reserve.c", "scratch.c", "strmap.cpp", "tree.c"] {
        let (source, copy) = (fs::read_to_string(workloads.join(file)).unwrap(), folder.path().join(file));
        fs::write(&copy, shortened(&source, share)).unwrap();
        let built = Build::new(copy).flags(["-I", workloads.to_str().unwrap()]).compile();
        assert_clean(&[built.as_os_str(), "4".as_ref()], b"ok\n");
        if file == "tree.c" {
            assert_clean(&[built.as_os_str(), "4".as_ref(), "rwlock".as_ref()], b"ok\n");
        }
    }
}

/// Puts `share` after the first round number in the source, which is the amount of work.
fn shortened(source: &str, share: &str) -> String {
    let end = ["000,", "000 }"].iter().filter_map(|end| source.find(end)).min().expect("an amount of work");
    [&source[..end + 3], share, &source[end + 3..]].concat()
}

#[test]
fn pigz() {
    let folder = scratch_directory();
    let (plain, packed) = (folder.path().join("numbers"), folder.path().join("numbers.gz"));
    let text: String = (0..60_000u64).map(|line| format!("{}\n", line.pow(3) % 1_000_003)).collect();
    fs::write(&plain, &text).unwrap();
    let compress = ["pigz", "-p4", "-b32", "-c", plain.to_str().unwrap()];
    let archive = run(Command::new(compress[0]).args(&compress[1..])).raw_stdout;
    assert_clean(&compress, &archive);
    fs::write(&packed, archive).unwrap();
    assert_clean(&[Path::new("pigz"), Path::new("-dc"), &packed], text.as_bytes());
}

#[test]
fn memory_stays_flat_when_the_run_is_ten_times_longer() {
    let _cores = reserve_cores();
    let endurance = program("endurance.c", &[]);
    for mode in [SAMPLING, FULL] {
        // Sampling takes some 50 rounds to reach its level.
        let [short, long] = ["60", "600"].map(|rounds| {
            let report = Report::of(mode, &[endurance.as_os_str(), rounds.as_ref()]);
            assert!(report.races().is_empty(), "{}", report.outcome);
            report.outcome.stdout.trim().parse::<u64>().unwrap_or_else(|_| panic!("{}", report.outcome))
        });
        assert!(long <= short + short / 4, "{short} KiB grew to {long} with {mode:?}");
    }
}
