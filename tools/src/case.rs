//! What there is to measure.

use anyhow::{Result, ensure};

use crate::column::Column;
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
        }
    }

    pub fn columns(self) -> &'static [Column] {
        match self {
            Self::Workloads => &[
                Column::OneThread,
                Column::Native,
                Column::Spin,
                Column::Libitm,
                Column::Never,
                Column::NoPoll,
                Column::SleRun,
            ],
            Self::Profiler => &[Column::Native, Column::SleRun, Column::Profile],
            Self::Idle | Self::Programs => {
                &[Column::OneThread, Column::Native, Column::Never, Column::NoPoll, Column::SleRun]
            }
            Self::Crowded | Self::StartUp | Self::Memory => &[Column::Native, Column::SleRun],
        }
    }

    pub fn reports_speed_up(self) -> bool {
        !matches!(self, Self::Profiler | Self::StartUp | Self::Memory)
    }

    /// Runs that last a few milliseconds need many samples.
    pub fn runs_in_a_round(self) -> u32 {
        if self == Self::StartUp { 20 } else { 1 }
    }
}

#[derive(Clone, Copy)]
pub enum Program {
    Built(Workload),
    Pigz,
    Xz,
    KyotoCabinet,
    RocksDb,
    Memcached,
    True,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub group: Group,
    pub program: Program,
    pub threads: u32,
}

impl Case {
    pub fn built(group: Group, workload: Workload, threads: u32) -> Self {
        Self { group, program: Program::Built(workload), threads: workload.threads_for(threads) }
    }

    /// The program with the arguments that tell it from other cases.
    pub fn name(&self) -> String {
        let threads = self.threads;
        match self.program {
            Program::Built(workload) => format!("{} {}", workload.name(), workload.arguments(threads).join(" ")),
            Program::Pigz => format!("pigz -p {threads}"),
            Program::Xz => format!("xz -T {threads}"),
            Program::KyotoCabinet => format!("kcprototest -th {threads}"),
            Program::RocksDb => format!("db_bench --threads={threads}"),
            Program::Memcached => format!("memcached -t {threads}"),
            Program::True => "true".to_owned(),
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
            installed(Group::Programs, Program::KyotoCabinet),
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
    fn paired_threads_are_rounded_up() {
        assert_eq!(paths(3, "workloads/queue"), ["workloads/queue 4"]);
    }

    #[test]
    fn memory_is_measured_once_at_sixteen_threads() {
        assert_eq!(paths(16, "memory/reserve"), ["overhead/memory/reserve 16"]);
    }
}
