//! `sle-bench`: times programs natively and under `sle-run`. Tables go to standard output, and
//! progress to standard error.

mod attach;
mod case;
mod chart;
mod cli;
mod column;
mod compare;
mod compile;
mod demo;
mod input;
mod job;
mod json;
mod kyoto;
mod memcached;
mod printed_time;
mod process;
mod rounds;
mod slowdown;
mod summary;
mod table;
// Shared with `sle-run`, so that both read hand-written files alike.
#[path = "../../frontend/src/text.rs"]
mod text;
mod workload;

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::case::Case;
use crate::cli::{Arguments, Measuring, Verb};
use crate::compile::Workshop;
use crate::job::Runner;
use crate::rounds::Row;

fn main() -> Result<()> {
    let arguments = cli::parse();
    match &arguments.verb {
        Some(Verb::Compare { programs, measuring }) => {
            report(compare::cases(programs, &measuring.columns)?, false, measuring, &arguments)
        }
        Some(Verb::Demo) => demo::show(&runner(&arguments)?, arguments.threads),
        Some(Verb::Slowdown(slowdown)) => {
            let table = slowdown::markdown(&runner(&arguments)?, slowdown, arguments.threads)?;
            print!("{}. Times are medians ± half the range, and ratios are over native.\n\n{table}", machine());
            Ok(())
        }
        None => benchmark(&arguments),
    }
}

fn runner(arguments: &Arguments) -> Result<Runner> {
    let sle_run = match &arguments.sle_run {
        Some(path) => path.canonicalize().with_context(|| format!("cannot use --sle-run {}", path.display()))?,
        None => compile::sle_run()?,
    };
    process::adopt_orphans()?;
    Ok(Runner { sle_run, workshop: Workshop::new()?, limit: Duration::from_secs(arguments.time_limit) })
}

fn benchmark(arguments: &Arguments) -> Result<()> {
    let filters: Vec<String> = arguments.filters.iter().filter(|&filter| filter != attach::NAME).cloned().collect();
    let attaches = filters.len() < arguments.filters.len() || filters.is_empty();
    let only_attaches = filters.is_empty() && !arguments.filters.is_empty();
    let cases = if only_attaches { Vec::new() } else { case::select(arguments.threads, &filters)? };
    if arguments.list {
        cases.iter().for_each(|case| println!("{}", case.path()));
        if attaches {
            println!("{}", attach::NAME);
        }
        return Ok(());
    }
    report(cases, attaches, &arguments.measuring, arguments)
}

/// Measures the cases, and attaching if asked to, and prints and writes the results.
fn report(cases: Vec<Case>, attaches: bool, measuring: &Measuring, arguments: &Arguments) -> Result<()> {
    // A bad path should not cost a whole benchmark.
    for path in measuring.chart.iter().chain(&measuring.json) {
        fs::File::options().append(true).create(true).open(path).with_context(|| cannot_write(path))?;
    }
    let runner = runner(arguments)?;
    let mut rows = Vec::new();
    for case in cases {
        let columns = case.group.columns(&measuring.columns);
        rows.push(Row::prepare(case, &columns, &runner)?);
    }
    rounds::measure(&mut rows, measuring.rounds, &runner);

    let machine = machine();
    print!("{}", table::markdown(&rows, &machine, measuring.rounds));
    if attaches {
        print!("{}", attach::markdown(&runner, arguments.threads, measuring.rounds)?);
    }
    if measuring.explain {
        print!("{}", table::explanations(&rows, &runner));
    }
    if let Some(path) = &measuring.json {
        fs::write(path, json::document(&rows, &machine)).with_context(|| cannot_write(path))?;
    }
    if let Some(path) = &measuring.chart {
        fs::write(path, chart::svg(&rows, &machine)).with_context(|| cannot_write(path))?;
    }
    ensure!(!rows.iter().any(Row::has_failed), "some runs failed; the reasons are above");
    Ok(())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn machine() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!("{}, {} logical cores", model.map_or("unknown processor", |(_, name)| name), cores())
}
