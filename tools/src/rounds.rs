//! Interleaved measurement. A round runs every case in every column once, and each round starts one
//! column later than the last, so that neither drift nor order favours a column.

use anyhow::Result;

use crate::case::Case;
use crate::column::Column;
use crate::job::{self, Job, Runner, Sample};
use crate::summary::Summary;

/// One case's measurements.
pub struct Row {
    pub case: Case,
    /// Why it has no cells.
    pub skipped: Option<String>,
    pub cells: Vec<Cell>,
}

pub struct Cell {
    pub column: Column,
    pub job: Job,
    pub samples: Vec<Sample>,
    /// One failure ends a cell's runs and voids its samples.
    pub failure: Option<String>,
}

impl Row {
    pub fn prepare(case: Case, columns: &[Column], runner: &Runner) -> Result<Self> {
        let mut row = Self { skipped: job::obstacle(&case, columns), case: case.clone(), cells: Vec::new() };
        if let Some(why) = &row.skipped {
            eprintln!("skipping {}: {why}", case.path());
            return Ok(row);
        }
        eprintln!("preparing {}", case.path());
        for &column in columns {
            let job = Job::prepare(&case, column, &runner.workshop)?;
            row.cells.extend(job.map(|job| Cell { column, job, samples: Vec::new(), failure: None }));
        }
        Ok(row)
    }

    pub fn cell(&self, column: Column) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.column == column)
    }

    pub fn has_failed(&self) -> bool {
        self.cells.iter().any(|cell| cell.failure.is_some())
    }

    pub fn summary(&self, column: Column, figure: impl Fn(&Sample) -> Option<f64>) -> Option<Summary> {
        Summary::of(self.cell(column)?.samples.iter().filter_map(figure))
    }

    pub fn seconds(&self, column: Column) -> Option<Summary> {
        self.summary(column, |sample| Some(sample.seconds))
    }

    /// Each round's time in one column over that in another. A machine that drifts between rounds changes both alike.
    pub fn ratio(&self, above: Column, below: Column) -> Option<Summary> {
        let pairs = self.cell(above)?.samples.iter().zip(&self.cell(below)?.samples);
        Summary::of(pairs.map(|(above, below)| above.seconds / below.seconds))
    }

    pub fn speed_up(&self, column: Column) -> Option<Summary> {
        self.ratio(Column::Native, column)
    }

    /// The ratio that stands for a column: a cost for one thread elided, and otherwise a speed-up.
    pub fn figure(&self, column: Column) -> Option<Summary> {
        if column == Column::OneThreadElided { self.ratio(column, Column::OneThread) } else { self.speed_up(column) }
    }

    fn run_each(&mut self, first: usize, runner: &Runner) {
        let count = self.cells.len();
        for turn in 0..count {
            let cell = &mut self.cells[(first + turn) % count];
            if cell.failure.is_some() {
                continue;
            }
            match cell.job.measure(runner) {
                Ok(sample) => cell.samples.push(sample),
                Err(error) => {
                    eprintln!("FAILED {}, {}: {error:#}", self.case.path(), cell.column.title());
                    cell.samples.clear();
                    cell.failure = Some(format!("{error:#}"));
                }
            }
        }
    }

    fn latest(&self) -> String {
        let time = |cell: &Cell| Some(format!("{} {:.3} s", cell.column.title(), cell.samples.last()?.seconds));
        self.cells.iter().filter_map(time).collect::<Vec<_>>().join("; ")
    }
}

pub fn measure(rows: &mut [Row], rounds: u32, runner: &Runner) {
    for round in 0..rounds {
        for row in rows.iter_mut().filter(|row| row.skipped.is_none()) {
            for repeat in 0..row.case.group.runs_in_a_round() {
                row.run_each((round + repeat) as usize, runner);
            }
            eprintln!("[{}/{rounds}] {}: {}", round + 1, row.case.path(), row.latest());
        }
    }
}

/// The rows of each group in turn.
pub fn groups(rows: &[Row]) -> impl Iterator<Item = &[Row]> {
    rows.chunk_by(|a, b| a.case.group == b.case.group)
}

/// The columns in which any of these rows was run.
pub fn columns_of(rows: &[Row]) -> Vec<Column> {
    Column::ALL.iter().copied().filter(|&column| rows.iter().any(|row| row.cell(column).is_some())).collect()
}
