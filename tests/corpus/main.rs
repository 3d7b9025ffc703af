//! Builds every program in `corpus/` at three optimisation levels, and runs each build natively and
//! in every mode of `sle-run`. `corpus/README.md` describes the programs and their directives.

mod directives;
mod modes;
mod program;
mod score;
#[path = "../support/mod.rs"]
mod support;

use std::num::NonZero;
use std::process::ExitCode;
use std::sync::Mutex;
use std::{env, thread};

use libtest_mimic::{Arguments, Failed, Trial};

use modes::Mode;
use program::Program;

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let repeats = env::var("SLE_TEST_REPEAT").map_or(1, |count| count.parse().expect("SLE_TEST_REPEAT is a number"));
    let programs = Program::discover();
    let trial = |program: &Program, modes: &[Mode]| {
        let (program, modes) = (program.clone(), modes.to_vec());
        Trial::test(program.name.clone(), move || check(&program, &modes, repeats))
    };
    if !arguments.list {
        build_all(programs.iter().filter(|program| !arguments.is_filtered_out(&trial(program, &[]))).collect(), cores);
    }

    // A program provokes a hazard of speculation only if two of its threads really run at once.
    let (speculating, others): (Vec<Mode>, Vec<Mode>) = Mode::selected().into_iter().partition(Mode::speculates);
    let trials = |modes: &[Mode], kind: &str| -> Vec<Trial> {
        programs.iter().filter(|_| !modes.is_empty()).map(|program| trial(program, modes).with_kind(kind)).collect()
    };
    let (elided, mut locked) = (trials(&speculating, "elided"), trials(&others, "locked"));
    locked.push(Trial::test("score", move || score::check(&programs)).with_ignored_flag(true));
    let mut failed = false;
    for (trials, threads) in [(elided, (cores / 2).max(1)), (locked, cores)] {
        let arguments = Arguments { test_threads: arguments.test_threads.or(Some(threads)), ..arguments.clone() };
        failed |= libtest_mimic::run(&arguments, trials).has_failed();
    }
    if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Fills the build cache on all cores, so that no compiler competes with a running program.
fn build_all(programs: Vec<&Program>, cores: usize) {
    let queue = Mutex::new(programs);
    let next = || queue.lock().unwrap().pop();
    thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(|| {
                while let Some(program) = next() {
                    // The program's own trial meets the same error, and reports it.
                    let _ = program.build();
                }
            });
        }
    });
}

/// Reports every mode that fails, because the pattern says much about the cause.
fn check(program: &Program, modes: &[Mode], repeats: u32) -> Result<(), Failed> {
    let command_line = program.build()?;
    let failures: Vec<_> = modes
        .iter()
        .filter(|mode| mode.suits(&program.name))
        .filter_map(|mode| {
            (1..=repeats).find_map(|run| {
                let failure = mode.check(&command_line, &program.directives).err()?;
                Some(format!("[{}, run {run}] {failure}", mode.name))
            })
        })
        .collect();
    if failures.is_empty() { Ok(()) } else { Err(failures.join("\n").into()) }
}
