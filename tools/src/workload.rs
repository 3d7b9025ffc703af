//! The self-checking programs that are built from source.

use std::path::Path;

/// Replaces every occurrence of the first text with the second.
type Edit = (&'static str, &'static str);

/// `MAX_THREADS` in `workload.h`.
pub const MOST_THREADS: u32 = 256;

/// A program that takes a thread count, does a fixed total of work, and prints "ok".
#[derive(Clone, Copy)]
pub struct Workload {
    /// Relative to the repository.
    pub source: &'static str,
    /// What follows the thread count.
    pub argument: Option<&'static str>,
    pub private_heap: bool,
    /// Its threads work in pairs.
    pub paired: bool,
    /// What turns its sections into GCC's transactions. Empty if nothing can.
    pub to_transactions: &'static [Edit],
    pub library: Option<Library>,
}

#[derive(Clone, Copy)]
pub struct Library {
    pub name: &'static str,
    pub package: &'static str,
}

const BEGIN: &str = "__transaction_atomic {";
const LOCK: Edit = ("pthread_mutex_lock(&lock);", BEGIN);
const UNLOCK: Edit = ("pthread_mutex_unlock(&lock);", "}");

pub const TREE: Workload =
    Workload::new("corpus/workloads/tree.c").transactional(&[("enter(kind < 2);", BEGIN), ("leave();", "}")]);

pub const CORPUS: &[Workload] = &[
    TREE,
    Workload { argument: Some("rwlock"), ..TREE },
    Workload::new("corpus/workloads/reserve.c").transactional(&[LOCK, UNLOCK]),
    // libstdc++ has no transactional version of its tree functions.
    Workload::new("corpus/workloads/strmap.cpp"),
    Workload { private_heap: true, ..Workload::new("corpus/workloads/scratch.c") }.transactional(&[
        ("int score =", "score ="),
        (LOCK.0, "int score; __transaction_atomic {"),
        UNLOCK,
    ]),
    Workload::new("corpus/workloads/counter.c").transactional(&[LOCK, UNLOCK]),
    Workload::new("corpus/workloads/finegrain.c")
        .transactional(&[("pthread_mutex_lock(&cell[c].lock);", BEGIN), ("pthread_mutex_unlock(&cell[c].lock);", "}")]),
    // A transaction cannot wait on a condition variable.
    Workload { paired: true, ..Workload::new("corpus/workloads/queue.c") },
];

pub const SQLITE: Workload = Workload {
    library: Some(Library { name: "sqlite3", package: "libsqlite3-dev" }),
    ..Workload::new("tools/c/sqlite_shared.c")
};

pub const TREE_RATE: Workload = Workload::new("tools/c/tree_rate.c");

pub const TINY: Workload = Workload::new("tools/c/tiny.c");

impl Workload {
    const fn new(source: &'static str) -> Self {
        Self { source, argument: None, private_heap: false, paired: false, to_transactions: &[], library: None }
    }

    const fn transactional(self, to_transactions: &'static [Edit]) -> Self {
        Self { to_transactions, ..self }
    }

    pub fn name(&self) -> &'static str {
        Path::new(self.source).file_stem().and_then(|stem| stem.to_str()).unwrap_or(self.source)
    }

    /// The least thread count from `wanted` up that the program accepts.
    pub fn threads_for(&self, wanted: u32) -> u32 {
        if self.paired { wanted.saturating_add(wanted % 2) } else { wanted }
    }

    pub fn arguments(&self, threads: u32) -> Vec<String> {
        [threads.to_string()].into_iter().chain(self.argument.map(str::to_owned)).collect()
    }
}
