//! The `attach` group: how long a busy process is paused, and how fast it then runs compared with
//! one that was launched. Its figures are rates and pauses, so it has a table of its own.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::compile::Locking;
use crate::job::Runner;
use crate::process::{self, Process};
use crate::summary::Summary;
use crate::workload::TREE_RATE;

pub const NAME: &str = "attach";
const CROWD: u32 = 16;
/// Visits to each crowded process.
const VISITS: usize = 5;

/// Starts the program, and returns once its threads are running.
fn start(command: &mut Command, runner: &Runner) -> Result<Process> {
    let said = tempfile::NamedTempFile::new()?;
    let mut target =
        Process::start_with_errors(command.env_remove("SLE_RUN_LOG"), Some(said.reopen()?.into()), runner.limit)?;
    target
        .watch(|| std::fs::read_to_string(said.path()).ok().filter(|text| text == "ready\n"))
        .context("the tree did not start")?;
    Ok(target)
}

/// Attaches, and returns the log.
fn visit(target: &Process, options: &[&str], runner: &Runner) -> Result<String> {
    let mut command = Command::new(&runner.sle_run);
    command.arg("attach").args(options).arg(target.id().to_string()).env("SLE_RUN_LOG", "info");
    let log = Process::run(&mut command, runner.limit)?.stderr;
    ensure!(!log.contains("sle-run: "), "{log}");
    Ok(log)
}

/// Millions of operations a second.
fn rate(target: Process) -> Result<f64> {
    let rate: f64 = String::from_utf8(target.finish()?.stdout)?.trim().parse()?;
    process::reap_orphans();
    Ok(rate / 1e6)
}

/// The sum of the pauses in part of a log, in milliseconds.
fn paused(log: &str) -> f64 {
    let pause = |line: &str| line.split_once("paused for ")?.1.strip_suffix(" us")?.parse::<f64>().ok();
    log.lines().filter_map(pause).sum::<f64>() / 1e3
}

/// Native, launched and attached.
fn rates(program: &Path, threads: u32, runner: &Runner) -> Result<[f64; 3]> {
    let natively = || start(Command::new(program).arg(threads.to_string()), runner);
    let native = rate(natively()?)?;
    let launched = rate(start(Command::new(&runner.sle_run).arg(program).arg(threads.to_string()), runner)?)?;
    let target = natively()?;
    visit(&target, &[], runner)?;
    Ok([native, launched, rate(target)?])
}

/// Measures the group, and returns its table as Markdown.
pub fn markdown(runner: &Runner, threads: u32, rounds: u32) -> Result<String> {
    let program = runner.workshop.build(&TREE_RATE, Locking::Unchanged)?;
    let (mut speeds, mut pauses) = (Vec::new(), Vec::new());
    for round in 1..=rounds {
        eprintln!("{NAME}: round {round} of {rounds}");
        speeds.push(rates(&program, threads, runner)?);
        let target = start(Command::new(&program).arg(CROWD.to_string()), runner)?;
        for _ in 0..VISITS {
            let log = visit(&target, &["--duration=0.2"], runner)?;
            let (attaching, detaching) = log.split_once("attached").context("the log does not say when it attached")?;
            pauses.push([paused(attaching), paused(detaching)]);
        }
        rate(target)?;
    }
    let mut text =
        "\n### Attaching to a running tree\n\n| figure | median | least | most |\n| --- | ---: | ---: | ---: |\n"
            .to_owned();
    let mut row = |figure: String, values: Vec<f64>| {
        if let Some(Summary { least, median, most }) = Summary::of(values) {
            text += &format!("| {figure} | {median:.2} | {least:.2} | {most:.2} |\n");
        }
    };
    for (at, how) in ["native", "launched", "attached"].into_iter().enumerate() {
        row(
            format!("{how}, {threads} threads, million operations a second"),
            speeds.iter().map(|rates| rates[at]).collect(),
        );
    }
    row(
        "attached over launched".to_owned(),
        speeds.iter().map(|[_, launched, attached]| attached / launched).collect(),
    );
    for (at, what) in ["attach", "detach"].into_iter().enumerate() {
        row(format!("paused to {what}, {CROWD} threads, ms"), pauses.iter().map(|pause| pause[at]).collect());
    }
    Ok(text)
}
