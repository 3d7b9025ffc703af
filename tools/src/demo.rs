//! A first look: one program, natively and under `sle-run`.

use anyhow::{Context, Result, bail, ensure};

use crate::case::{Case, Group};
use crate::column::Column;
use crate::job::Runner;
use crate::rounds::{self, Row};
use crate::workload::TREE;

const ROUNDS: u32 = 3;
const LONGEST_BAR: f64 = 40.0;

pub fn show(runner: &Runner, threads: u32) -> Result<()> {
    let case = Case::built(Group::Workloads, TREE, threads);
    let mut rows = [Row::prepare(case.clone(), &[Column::Native, Column::SleRun], runner)?];
    rounds::measure(&mut rows, ROUNDS, runner);
    let [row] = rows;
    if let Some(why) = row.skipped {
        bail!("cannot run {}: {why}", case.name());
    }
    ensure!(!row.has_failed(), "a run failed; the reason is above");
    let median = |column| row.seconds(column).map(|time| time.median).context("nothing was measured");
    let (native, ours) = (median(Column::Native)?, median(Column::SleRun)?);

    println!("\n{}: {threads} threads share an AVL tree under one pthread mutex.", TREE.source);
    println!("The same binary both ways, median of {ROUNDS} runs:\n");
    for (launcher, seconds) in [("", native), ("sle-run", ours)] {
        let bar = "█".repeat((LONGEST_BAR * seconds / native.max(ours)).round() as usize);
        println!("  {launcher:7} ./{}  {seconds:5.2} s  {bar}", case.name());
    }
    println!("\nUnder sle-run it is {:.2} times as fast.", native / ours);
    if threads < 2 || crate::cores() < 2 {
        println!("Sections can overlap only with at least two threads and two cores.");
    }
    println!("Try a program of your own: {} --stats PROGRAM", runner.sle_run.display());
    Ok(())
}
