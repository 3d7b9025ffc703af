//! The results as Markdown.

use std::collections::BTreeSet;

use crate::case::Group;
use crate::column::Column;
use crate::job::{Memory, Runner};
use crate::rounds::{Row, columns_of, groups};
use crate::summary::{Summary, geometric_mean};

const DASH: &str = "–";

pub fn markdown(rows: &[Row], machine: &str, rounds: u32) -> String {
    let has_printed_times = rows.iter().any(|row| row.case.time_after().is_some());
    let kind = if has_printed_times { "medians" } else { "whole-process medians" };
    let mut text = format!("{machine}. Interleaved rounds: {rounds}. Times are {kind} ± half the range.\n");
    let columns = columns_of(rows);
    if columns.contains(&Column::Native) {
        text += "Speed-ups (×) are medians of each round's ratio to native at the case's thread count.\n";
    }
    if columns.contains(&Column::OneThreadElided) {
        text +=
            "The cost of elision is one thread's time under --elide=always over its native time: lower is better.\n";
    }
    for rows in groups(rows) {
        let group = rows[0].case.group;
        text += &format!("\n### {}\n\n", group.title());
        text += &match group {
            Group::Profiler => table(&["verdict", "sle-run", "native", "profiled", "cost"], rows, profiler),
            Group::StartUp => table(&["native", "sle-run", "added"], rows, start_up),
            Group::Memory => table(&["native", "sle-run", "added", "supervisor", "added in all"], rows, memory),
            _ => speeds(rows),
        };
        for row in rows {
            text.extend(row.skipped.iter().map(|why| format!("\n`{}` was skipped: {why}.\n", row.case.name())));
            if let Some(marker) = row.case.time_after() {
                text += &format!("\n`{}` is timed by what it prints after {marker:?}.\n", row.case.name());
            }
        }
    }
    text
}

/// Runs each timed case once more, with `--stats`.
pub fn explanations(rows: &[Row], runner: &Runner) -> String {
    let explanation = |row: &Row| {
        let job = &row.cell(Column::SleRun)?.job;
        eprintln!("explaining {}", row.case.path());
        let stats = job.explain(runner).unwrap_or_else(|error| format!("failed: {error:#}"));
        Some(format!("\n### `--stats` for {}\n\n```text\n{}\n```\n", label(row), stats.trim_end()))
    };
    rows.iter().filter(|row| row.case.group.reports_speed_up()).filter_map(explanation).collect()
}

fn label(row: &Row) -> String {
    let option = row.case.option().map(|option| format!(" with `{option}`"));
    format!("`{}`{}", row.case.name().replace('|', "\\|"), option.unwrap_or_default())
}

fn table(titles: &[&str], rows: &[Row], cells: impl Fn(&Row) -> Vec<String>) -> String {
    table_with_foot(titles, rows, cells, None)
}

fn table_with_foot(
    titles: &[&str],
    rows: &[Row],
    cells: impl Fn(&Row) -> Vec<String>,
    foot: Option<Vec<String>>,
) -> String {
    let mut lines = vec![["case"].iter().chain(titles).map(|&title| title.to_owned()).collect::<Vec<_>>()];
    lines.extend(rows.iter().filter(|row| row.skipped.is_none()).map(|row| [vec![label(row)], cells(row)].concat()));
    if lines.len() == 1 {
        return String::new();
    }
    lines.extend(foot);
    aligned(lines)
}

fn speeds(rows: &[Row]) -> String {
    let columns = columns_of(rows);
    let mut titles: Vec<&str> = columns.iter().map(|column| column.title()).collect();
    let shows_scaling = columns.contains(&Column::OneThread) && columns.contains(&Column::SleRun);
    if shows_scaling {
        titles.push("sle-run over 1 thread");
    }
    let cells = |row: &Row| {
        let mut cells: Vec<String> = columns.iter().map(|&column| speed(row, column)).collect();
        if shows_scaling {
            cells.push(or_absent(scaling(row).map(|ratio| format!("{:.2}×", ratio.median)), row, Column::SleRun));
        }
        cells
    };
    if rows[0].case.group != Group::Compare || rows.len() == 1 {
        return table(&titles, rows, cells);
    }
    let mut means = vec!["geometric mean".to_owned()];
    for &column in &columns {
        means.push(if column == Column::Native { String::new() } else { mean(rows, |row| row.figure(column)) });
    }
    if shows_scaling {
        means.push(mean(rows, scaling));
    }
    table_with_foot(&titles, rows, cells, Some(means))
}

/// The speed under `sle-run` over the program's own speed on one thread.
fn scaling(row: &Row) -> Option<Summary> {
    row.ratio(Column::OneThread, Column::SleRun)
}

/// A mean that leaves programs out says so, since it cannot be held against its neighbours.
fn mean(rows: &[Row], figure: impl Fn(&Row) -> Option<Summary>) -> String {
    let medians: Vec<f64> = rows.iter().filter_map(figure).map(|ratio| ratio.median).collect();
    match geometric_mean(&medians) {
        None => DASH.to_owned(),
        Some(mean) if medians.len() < rows.len() => format!("{mean:.2}× ({} of {})", medians.len(), rows.len()),
        Some(mean) => format!("**{mean:.2}×**"),
    }
}

/// A table whose first line is its titles.
pub fn aligned(mut lines: Vec<Vec<String>>) -> String {
    let width = |at: usize| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    let rule = |(at, width): (usize, &usize)| "-".repeat(width - 1) + if at == 0 { "-" } else { ":" };
    lines.insert(1, widths.iter().enumerate().map(rule).collect());
    let padded = |(at, cell): (usize, &String)| match widths[at] {
        width if at == 0 => format!("| {cell:<width$} "),
        width => format!("| {cell:>width$} "),
    };
    lines.iter().map(|line| line.iter().enumerate().map(padded).collect::<String>() + "|\n").collect()
}

fn or_absent(text: Option<String>, row: &Row, column: Column) -> String {
    let failed = row.cell(column).is_some_and(|cell| cell.failure.is_some());
    text.unwrap_or_else(|| if failed { "failed" } else { DASH }.to_owned())
}

fn speed(row: &Row, column: Column) -> String {
    let time = row.seconds(column).map(|time| {
        let decimals = if time.median < 0.1 { 3 } else { 2 };
        format!("{:.decimals$} s ±{:.0}%", time.median, time.spread())
    });
    let text = match (column, row.figure(column)) {
        (Column::Native, _) | (Column::OneThread, None) => time,
        (_, None) => None,
        (Column::OneThread, Some(ratio)) => time.map(|time| format!("{time} ({:.2}×)", ratio.median)),
        (Column::SleRun, Some(ratio)) => {
            Some(format!("**{:.2}×** ({:.2} to {:.2})", ratio.median, ratio.least, ratio.most))
        }
        (_, Some(ratio)) => Some(format!("{:.2}×", ratio.median)),
    };
    or_absent(text, row, column)
}

fn profiler(row: &Row) -> Vec<String> {
    let samples = row.cell(Column::Profile).into_iter().flat_map(|cell| &cell.samples);
    let verdicts: BTreeSet<&str> = samples.filter_map(|sample| sample.verdict.as_deref()).collect();
    let gain = row.speed_up(Column::SleRun).map(|ratio| format!("{:.2}×", ratio.median));
    let time = row.seconds(Column::Profile).map(|time| format!("{:.2} s ±{:.0}%", time.median, time.spread()));
    let cost = row.speed_up(Column::Profile).map(|ratio| format!("**{:.2}×**", 1.0 / ratio.median));
    let [time, cost] = [time, cost].map(|text| or_absent(text, row, Column::Profile));
    vec![
        Vec::from_iter(verdicts).join(" or "),
        or_absent(gain, row, Column::SleRun),
        speed(row, Column::Native),
        time,
        cost,
    ]
}

fn start_up(row: &Row) -> Vec<String> {
    let shown = |column| {
        let text = row.seconds(column).map(|time| format!("{:.1} ms ±{:.0}%", time.median * 1e3, time.spread()));
        or_absent(text, row, column)
    };
    let both = row.seconds(Column::Native).zip(row.seconds(Column::SleRun));
    let added = both.map(|(native, ours)| format!("**{:.1} ms**", (ours.median - native.median) * 1e3));
    vec![shown(Column::Native), shown(Column::SleRun), or_absent(added, row, Column::SleRun)]
}

fn memory(row: &Row) -> Vec<String> {
    let mebibytes = |column, part: fn(Memory) -> u64| {
        Some(row.summary(column, |sample| Some(part(sample.memory?) as f64 / 1024.0))?.median)
    };
    let [native, ours] = [Column::Native, Column::SleRun].map(|column| mebibytes(column, |peak| peak.program_kib));
    let supervisor = mebibytes(Column::SleRun, |peak| peak.supervisor_kib);
    let added = native.zip(ours).map(|(native, ours)| ours - native);
    let in_all = added.zip(supervisor).map(|(added, supervisor)| added + supervisor);
    let shown = |size: Option<f64>, column| or_absent(size.map(|size| format!("{size:.1} MiB")), row, column);
    let mut cells = vec![shown(native, Column::Native)];
    cells.extend([ours, added, supervisor, in_all].map(|size| shown(size, Column::SleRun)));
    cells
}
