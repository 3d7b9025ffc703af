//! Generates race-free C programs that check their own sections against a serial replay, and runs
//! each natively and in several modes. `c/` has the part that all the programs share.
//!
//! `SLE_TEST_SEED=N` starts at another seed, and `SLE_TEST_LONG=1` takes many more.

mod accesses;
mod control;
mod modes;
mod places;
mod program;
#[path = "../support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};
use std::{env, fs, thread};

use support::build::Build;
use support::scratch_directory;

/// A seed picks its own build, so that it alone reproduces a failure.
const BUILDS: [(&str, &[&str]); 8] = [
    ("gcc", &["-O0"]),
    ("gcc", &["-O2"]),
    ("clang", &["-O3", "-march=native"]),
    ("gcc", &["-O2", "-fno-omit-frame-pointer", "-fstack-protector-strong", "-no-pie"]),
    ("clang", &["-O2"]),
    ("gcc", &["-O3", "-march=native"]),
    ("clang", &["-O0"]),
    ("clang", &["-O2", "-fno-omit-frame-pointer", "-march=native"]),
];
const LONG_SEEDS: usize = 400;

/// Writes a seed's source where it outlives the test.
fn write_source(seed: u64) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("generated");
    let (path, scratch) = (folder.join(format!("seed_{seed}.c")), scratch_directory());
    // Another run may be compiling the same seed, so the file appears in one step.
    let unfinished = scratch.path().join("source");
    fs::create_dir_all(&folder).unwrap();
    fs::write(&unfinished, program::source(seed)).unwrap();
    fs::rename(&unfinished, &path).unwrap();
    path
}

struct Case {
    /// The seed, the source and how it was built.
    description: String,
    program: Result<PathBuf, String>,
}

fn build(seed: u64) -> Case {
    let (source, (compiler, flags)) = (write_source(seed), BUILDS[(seed % BUILDS.len() as u64) as usize]);
    Case {
        description: format!("seed {seed}: {}, built with {compiler} {}", source.display(), flags.join(" ")),
        // The first call of a lazily bound function would take the real lock.
        program: Build::new(&source).compiler(compiler).flags(flags).flags(["-g0", "-Wl,-z,now"]).try_compile(),
    }
}

fn build_all(seeds: &[u64]) -> Vec<Case> {
    thread::scope(|scope| {
        let builders: Vec<_> = seeds.iter().map(|&seed| scope.spawn(move || build(seed))).collect();
        builders.into_iter().map(|builder| builder.join().unwrap()).collect()
    })
}

fn problems(case: &Case) -> Vec<String> {
    match &case.program {
        Ok(program) => modes::MODES.iter().filter_map(|mode| mode.check(program).err()).collect(),
        Err(complaints) => vec![complaints.clone()],
    }
}

#[test]
fn generated_programs_match_their_serial_replays() {
    let first: u64 = env::var("SLE_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number in SLE_TEST_SEED"));
    let count = if env::var_os("SLE_TEST_LONG").is_some() { LONG_SEEDS } else { BUILDS.len() };
    let seeds: Vec<u64> = (0..count as u64).map(|step| first.wrapping_add(step)).collect();

    let mut failed = 0;
    for batch in seeds.chunks(BUILDS.len()) {
        // Programs run one at a time and never beside a compiler, so that their threads overlap.
        for case in build_all(batch) {
            for problem in problems(&case) {
                eprintln!("{}\n{problem}", case.description);
                failed += 1;
            }
        }
    }
    assert!(failed == 0, "{failed} runs failed");
}
