//! What there is to measure.

use std::rc::Rc;

use anyhow::{Result, ensure};

use crate::column::Column;
use crate::compare::Commands;
use crate::kyoto;
use crate::workload::{self, Workload};

const CROWD: u32 = 16;

/// The cases of one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Workloads,
    Crowded,
    Idle,
    Programs,
    Profiler,
    StartUp,
    Memory,
    /// The user's own programs.
    Compare,
}

impl Group {
    pub fn name(self) -> &'static str {
        match self {
            Self::Workloads => "workloads",
            Self::Crowded => "crowded",
            Self::Idle => "idle",
            Self::Programs => "programs",
            Self::Profiler => "profiler",
            Self::StartUp => "overhead/start-up",
            Self::Memory => "overhead/memory",
            Self::Compare => "compare",
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Workloads => "Workloads",
            Self::Crowded => "Workloads at 16 threads",
            Self::Idle => "Programs with nothing to gain",
            Self::Programs => "Real programs",
            Self::Profiler => "The profiler",
            Self::StartUp => "Start-up time",
            Self::Memory => "Peak resident memory",
            Self::Compare => "Programs compared",
        }
    }

    pub fn offers(self, column: Column) -> bool {
        match column {
            Column::Native | Column::SleRun => true,
            Column::OneThread | Column::OneThreadElided | Column::Never | Column::NoPoll => {
                matches!(self, Self::Workloads | Self::Idle | Self::Programs | Self::Compare)
            }
            Column::RunAhead | Column::Polling => matches!(self, Self::Workloads | Self::Programs | Self::Compare),
            // The real programs lock inside binaries and libraries that are not built here.
            Column::Spin => matches!(self, Self::Workloads | Self::Compare),
            Column::Libitm => self == Self::Workloads,
            Column::Profile => self == Self::Profiler,
        }
    }

    /// What to measure: the columns asked for and those they are compared with, or else the usual ones.
    pub fn columns(self, asked: &[Column]) -> Vec<Column> {
        let wanted = |column: Column| match column {
            Column::OneThreadElided => asked.contains(&column),
            Column::Never if self == Self::Compare => asked.contains(&column),
            _ if asked.is_empty() => true,
            Column::Native => asked.iter().any(|column| !column.has_one_thread()),
            Column::OneThread => asked.iter().any(|column| column.has_one_thread()),
            _ => asked.contains(&column),
        };
        Column::ALL.iter().copied().filter(|&column| self.offers(column) && wanted(column)).collect()
    }

    pub fn reports_speed_up(self) -> bool {
        !matches!(self, Self::Profiler | Self::StartUp | Self::Memory)
    }

    /// Runs that last a few milliseconds need many samples.
    pub fn runs_in_a_round(self) -> u32 {
        if self == Self::StartUp { 20 } else { 1 }
    }
}

#[derive(Clone)]
pub enum Program {
    Built(Workload),
    Pigz,
    Xz,
    KyotoCabinet(kyoto::Test),
    RocksDb,
    Memcached,
    True,
    Own(Rc<Commands>),
}

#[derive(Clone)]
pub struct Case {
    pub group: Group,
    pub program: Program,
    /// Zero for a user's own program, whose commands alone say how many threads it has.
    pub threads: u32,
}

impl Case {
    pub fn built(group: Group, workload: Workload, threads: u32) -> Self {
        Self { group, program: Program::Built(workload), threads: workload.threads_for(threads) }
    }

    pub fn own(commands: Commands) -> Self {
        Self { group: Group::Compare, program: Program::Own(Rc::new(commands)), threads: 0 }
    }

    /// The text after which the program prints its own time, if that time is the one to use.
    pub fn time_after(&self) -> Option<&str> {
        match &self.program {
            Program::Own(commands) => commands.time_after.as_deref(),
            _ => None,
        }
    }

    /// The program with the arguments that tell it from other cases.
    pub fn name(&self) -> String {
        let threads = self.threads;
        match &self.program {
            Program::Built(workload) => format!("{} {}", workload.name(), workload.arguments(threads).join(" ")),
            Program::Pigz => format!("pigz -p {threads}"),
            Program::Xz => format!("xz -T {threads}"),
            Program::KyotoCabinet(test) => test.name(threads),
            Program::RocksDb => format!("db_bench --threads={threads}"),
            Program::Memcached => format!("memcached -t {threads}"),
            Program::True => "true".to_owned(),
            Program::Own(commands) => commands.name.clone(),
        }
    }

    /// What filters are matched against.
    pub fn path(&self) -> String {
        format!("{}/{}", self.group.name(), self.name())
    }

    /// An option that `sle-run` gets for this case.
    pub fn option(&self) -> Option<&'static str> {
        matches!(self.program, Program::Built(workload) if workload.private_heap).then_some("--private-heap")
    }
}

fn all(threads: u32) -> Vec<Case> {
    let corpus = |group, threads| workload::CORPUS.iter().map(move |&workload| Case::built(group, workload, threads));
    let installed = |group, program| Case { group, program, threads };
    corpus(Group::Workloads, threads)
        .chain(corpus(Group::Crowded, CROWD))
        .chain([
            Case::built(Group::Idle, workload::TREE, 1),
            installed(Group::Idle, Program::Pigz),
            installed(Group::Idle, Program::Xz),
        ])
        .chain(kyoto::TESTS.iter().map(|&test| installed(Group::Programs, Program::KyotoCabinet(test))))
        .chain([
            installed(Group::Programs, Program::RocksDb),
            installed(Group::Programs, Program::Memcached),
            Case::built(Group::Programs, workload::SQLITE, threads),
            Case { group: Group::StartUp, program: Program::True, threads: 1 },
            Case::built(Group::StartUp, workload::TINY, 2),
        ])
        .chain(corpus(Group::Profiler, threads))
        .chain(corpus(Group::Memory, threads).filter(|case| case.threads != CROWD))
        .chain(corpus(Group::Memory, CROWD))
        .collect()
}

/// The cases that match any filter, or all if there is none. Those of a group are adjacent.
pub fn select(threads: u32, filters: &[String]) -> Result<Vec<Case>> {
    let mut cases = all(threads);
    for filter in filters {
        ensure!(cases.iter().any(|case| case.path().contains(filter)), "no case matches {filter:?}; see --list");
    }
    cases.retain(|case| filters.is_empty() || filters.iter().any(|filter| case.path().contains(filter)));
    Ok(cases)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(threads: u32, filter: &str) -> Vec<String> {
        select(threads, &[filter.to_owned()]).unwrap().iter().map(Case::path).collect()
    }

    #[test]
    fn filters_match_group_and_name() {
        assert_eq!(paths(2, "workloads/tree"), ["workloads/tree 2", "workloads/tree 2 rwlock"]);
        assert!(select(2, &["nonesuch".to_owned()]).is_err());
    }

    #[test]
    fn columns_bring_what_they_are_compared_with() {
        use Column::*;
        assert_eq!(Group::Programs.columns(&[]), [OneThread, Native, Never, NoPoll, RunAhead, Polling, SleRun]);
        assert_eq!(Group::Workloads.columns(&[Polling]), [Native, Polling]);
        assert_eq!(Group::Workloads.columns(&[OneThreadElided]), [OneThread, OneThreadElided]);
        assert_eq!(Group::Compare.columns(&[OneThread]), [OneThread]);
        assert_eq!(Group::Compare.columns(&[Never, OneThread]), [OneThread, Native, Never]);
        assert_eq!(Group::Crowded.columns(&[]), [Native, SleRun]);
    }

    #[test]
    fn paired_threads_are_rounded_up() {
        assert_eq!(paths(3, "workloads/queue"), ["workloads/queue 4"]);
    }

    #[test]
    fn memory_is_measured_once_at_sixteen_threads() {
        assert_eq!(paths(16, "memory/reserve"), ["overhead/memory/reserve 16"]);
    }
}
