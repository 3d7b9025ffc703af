//! What the whole-program modes cost, beside any other tools. Each contender must print what the
//! native run prints.

mod deadlocks;
mod discover;
mod races;
mod translate;

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use crate::job::Runner;
use crate::process::{self, Process};
use crate::summary::Summary;

/// A start-up is timed this many times in each round.
const START_UPS: u32 = 10;

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Ordinary programs under sle-run translate
    Translate,
    /// The workloads under sle-run discover
    Discover,
    /// The workloads under sle-run races
    Races,
    /// The workloads under sle-run deadlocks
    Deadlocks,
    /// The workloads under sle-run deadlocks --recover
    Recover,
}

#[derive(Args, Clone)]
pub struct Arguments {
    suite: Suite,

    /// Also time this command prefix, such as qemu=qemu-x86_64 or "none=valgrind -q --tool=none"
    #[arg(long = "peer", value_name = "NAME=PREFIX", value_parser = peer)]
    peers: Vec<(String, String)>,

    /// Run only the programs whose names contain this
    #[arg(long, value_name = "TEXT", default_value = "")]
    only: String,

    /// How often each program runs in each column
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    rounds: u32,
}

fn peer(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once('=').filter(|(name, prefix)| !name.is_empty() && !prefix.trim().is_empty());
    parts.map(|(name, prefix)| (name.to_owned(), prefix.to_owned())).ok_or("give a name, = and a command")
}

type Line = Vec<OsString>;

/// One program, and the ways to run it.
struct Row {
    name: String,
    native: Line,
    /// Each column's title and whole command line.
    contenders: Vec<(String, Line)>,
    /// Whether it is shown as a time, and left out of the mean.
    is_start_up: bool,
}

impl Row {
    fn new(name: &str, native: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let native = native.into_iter().map(Into::into).collect();
        Self { name: name.to_owned(), native, contenders: Vec::new(), is_start_up: false }
    }

    fn under(mut self, title: &str, prefix: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let line = prefix.into_iter().map(Into::into).chain(self.native.iter().cloned());
        self.contenders.push((title.to_owned(), line.collect()));
        self
    }

    /// Adds a column for `sle-run` with these words.
    fn under_ours(self, runner: &Runner, words: &str) -> Self {
        let prefix = [runner.sle_run.as_os_str()].into_iter().chain(words.split(' ').map(AsRef::as_ref));
        self.under(&format!("sle-run {words}"), prefix)
    }

    /// The seconds of each run, native ones first. Each round starts one column later than the last.
    fn measure(&self, runner: &Runner, rounds: u32) -> Result<Vec<Summary>> {
        let lines: Vec<&Line> =
            [&self.native].into_iter().chain(self.contenders.iter().map(|(_, line)| line)).collect();
        let (mut seconds, mut expected) = (vec![Vec::new(); lines.len()], None);
        for round in 0..rounds * if self.is_start_up { START_UPS } else { 1 } {
            for column in (0..lines.len()).map(|turn| (turn + round as usize) % lines.len()) {
                let mut command = Command::new(&lines[column][0]);
                command.args(&lines[column][1..]).current_dir(runner.workshop.path()).env_remove("LD_LIBRARY_PATH");
                let output = Process::run(command.env("LC_ALL", "C.UTF-8"), runner.limit);
                process::reap_orphans();
                let output = output?;
                ensure!(!output.stderr.contains("runs natively"), "{}", output.stderr.trim_end());
                let expected = expected.get_or_insert_with(|| output.stdout.clone());
                ensure!(output.stdout == *expected, "{command:?} did not print what the native run did");
                seconds[column].push(output.elapsed.as_secs_f64());
            }
        }
        Ok(seconds.into_iter().filter_map(Summary::of).collect())
    }

    fn cells(&self, times: &[Summary]) -> Vec<String> {
        let cell = |(column, time): (usize, &Summary)| match column {
            _ if self.is_start_up => format!("{:.1} ms ±{:.0}%", time.median * 1e3, time.spread()),
            0 => format!("{:.2} s ±{:.0}%", time.median, time.spread()),
            _ => format!("{:.2}× ±{:.0}%", time.median / times[0].median, time.spread()),
        };
        [format!("`{}`", self.name)].into_iter().chain(times.iter().enumerate().map(cell)).collect()
    }
}

/// Measures a suite, and returns its table.
pub fn markdown(runner: &Runner, arguments: &Arguments, threads: u32) -> Result<String> {
    let mut rows = match arguments.suite {
        Suite::Translate => translate::rows(runner)?,
        Suite::Discover => discover::rows(runner, threads)?,
        Suite::Races => races::rows(runner, threads)?,
        Suite::Deadlocks => deadlocks::rows(runner, threads, "deadlocks")?,
        Suite::Recover => deadlocks::rows(runner, threads, "deadlocks --recover")?,
    };
    rows.retain(|row| row.name.contains(&arguments.only));
    ensure!(!rows.is_empty(), "no program's name contains {:?}", arguments.only);
    let (mut lines, mut ratios) = (Vec::new(), Vec::<Vec<f64>>::new());
    for row in rows {
        let row = arguments.peers.iter().fold(row, |row, (name, prefix)| row.under(name, prefix.split_whitespace()));
        if lines.is_empty() {
            let titles =
                ["program", "native"].into_iter().chain(row.contenders.iter().map(|(title, _)| title.as_str()));
            lines.push(titles.map(str::to_owned).collect());
        }
        eprintln!("measuring {}", row.name);
        let times = row.measure(runner, arguments.rounds)?;
        lines.push(row.cells(&times));
        ratios.extend((!row.is_start_up).then(|| times.iter().map(|time| time.median / times[0].median).collect()));
    }
    if ratios.len() > 1 {
        let mean = |column: usize| (ratios.iter().map(|row| row[column].ln()).sum::<f64>() / ratios.len() as f64).exp();
        let means = (1..ratios[0].len()).map(|column| format!("**{:.2}×**", mean(column)));
        lines.push(["geometric mean of the ratios".to_owned(), String::new()].into_iter().chain(means).collect());
    }
    Ok(crate::table::aligned(lines))
}
