//! `sle-bench`: times programs natively and under `sle-run`. Tables go to standard output, and
//! progress to standard error.

mod attach;
mod case;
mod chart;
mod cli;
mod column;
mod compile;
mod demo;
mod input;
mod job;
mod json;
mod memcached;
mod process;
mod rounds;
mod slowdown;
mod summary;
mod table;
mod workload;

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::cli::{Arguments, Verb};
use crate::column::Column;
use crate::compile::Workshop;
use crate::job::Runner;
use crate::rounds::Row;

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    match &arguments.verb {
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
    // A bad path should not cost a whole benchmark.
    for path in arguments.chart.iter().chain(&arguments.json) {
        fs::File::options().append(true).create(true).open(path).with_context(|| cannot_write(path))?;
    }
    let runner = runner(arguments)?;
    let wanted = |column: &Column| {
        *column == Column::Native || arguments.columns.is_empty() || arguments.columns.contains(column)
    };
    let mut rows = Vec::new();
    for case in cases {
        let columns: Vec<Column> = case.group.columns().iter().copied().filter(wanted).collect();
        rows.push(Row::prepare(case, &columns, &runner)?);
    }
    rounds::measure(&mut rows, arguments.rounds, &runner);

    let machine = machine();
    print!("{}", table::markdown(&rows, &machine, arguments.rounds));
    if attaches {
        print!("{}", attach::markdown(&runner, arguments.threads, arguments.rounds)?);
    }
    if arguments.explain {
        print!("{}", table::explanations(&rows, &runner));
    }
    if let Some(path) = &arguments.json {
        fs::write(path, json::document(&rows, &machine)).with_context(|| cannot_write(path))?;
    }
    if let Some(path) = &arguments.chart {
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
