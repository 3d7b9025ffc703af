//! A profile as it is saved. Times are in seconds. A *fraction* is of the time of all the threads
//! that took a lock, each counted from its first use of one to its last; that time is taken to be at
//! least the length of the run.

use serde::{Deserialize, Serialize};

/// The format that this release writes.
pub const VERSION: u32 = 1;

/// One profiled run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// [`VERSION`].
    pub version: u32,
    /// What was profiled, and how.
    pub run: Run,
    /// The program as a whole.
    pub overall: Overall,
    /// Each call that takes a lock, most waited at first.
    pub sections: Vec<Section>,
    /// Each lock, most waited for first.
    pub locks: Vec<Lock>,
    /// The calls that stacks are made of.
    pub frames: Vec<Site>,
    /// Where threads waited.
    pub stacks: Vec<Stack>,
    /// What each thread did when.
    pub timeline: Timeline,
}

/// The circumstances of a profile.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Run {
    /// The program and its arguments.
    pub command: Vec<String>,
    /// How the profile ended, such as "exited with status 0" or "killed by SIGKILL".
    pub ending: String,
    /// How long it lasted.
    pub seconds: f64,
    /// The cores that the program could use.
    pub cores: u32,
    /// The size of the units in which dependences were looked for, in bytes.
    pub granularity: u32,
    /// Sections in each phase: timing, silent, tracing, silent.
    pub phases: [u32; 4],
    /// What the reader should know is missing, a sentence each.
    pub notes: Vec<String>,
}

/// Figures for the whole program.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Overall {
    /// Threads that took a lock.
    pub threads: u64,
    /// The time that fractions are of.
    pub thread_seconds: f64,
    /// The fraction spent waiting for locks. Condition waits are not part of it.
    pub wait_fraction: f64,
    /// The chance that two sections of different threads depend on each other.
    pub dependence_density: f64,
    /// How many of the threads that run together could be in sections at once.
    pub predicted_threads: f64,
}

/// A place in the code, with `None` for what is unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Site {
    /// Demangled.
    pub function: Option<String>,
    /// The source file.
    pub file: Option<String>,
    /// The line in it.
    pub line: Option<u32>,
    /// The path of the ELF file.
    pub module: Option<String>,
    /// The address in that file.
    pub offset: Option<u64>,
}

/// The last part of a path.
pub fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl std::fmt::Display for Site {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let place = match (&self.file, self.line, &self.module) {
            (Some(file), Some(line), _) => format!("{}:{line}", base_name(file)),
            (_, _, Some(module)) => format!("{}+{:#x}", base_name(module), self.offset.unwrap_or(0)),
            _ => "generated code".to_owned(),
        };
        match &self.function {
            Some(function) => write!(f, "{function} ({place})"),
            None => f.write_str(&place),
        }
    }
}

/// The critical sections that start at one call.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Section {
    /// The call.
    pub site: Site,
    /// The locks that it took, as indices into [`Profile::locks`].
    pub locks: Vec<usize>,
    /// What was measured.
    #[serde(flatten)]
    pub figures: Figures,
}

/// One lock, or many that are counted together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    /// Its variable, or else what is known of where it lies.
    pub name: String,
    /// Such as "mutex" or "rwlock".
    pub kind: String,
    /// What was measured, over all the calls that took it.
    #[serde(flatten)]
    pub figures: Figures,
}

/// What is known of a section or a lock.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    /// Calls that got the lock. Exact.
    pub acquisitions: u64,
    /// Those that found it taken. Exact.
    pub contentions: u64,
    /// Try and timed calls that did not get it. Exact.
    pub failed_tries: u64,
    /// The fraction spent waiting for the lock, readers and writers together.
    pub wait_fraction: f64,
    /// The fraction spent holding it.
    pub hold_fraction: f64,
    /// The threads that a call found holding the lock or waiting for it.
    pub mean_queue_length: f64,
    /// Waits for exclusive use.
    pub wait: Times,
    /// Waits for shared use.
    pub reader_wait: Times,
    /// Waits on condition variables, during which the lock is not held.
    pub condition_wait: Times,
    /// Holds.
    pub hold: Times,
    /// Who held the lock while these waits went on, longest first.
    pub holders: Vec<Holder>,
    /// The waiting that these holds caused elsewhere.
    pub blamed_seconds: f64,
    /// How many executions were traced. With none, the figures from here to the density are zero.
    pub traced: u64,
    /// Loads off the thread's own stack, as a mean for one execution.
    pub read_ops: f64,
    /// The distinct 8-byte words among them.
    pub read_locations: f64,
    /// Stores, likewise.
    pub write_ops: f64,
    /// The distinct 8-byte words among them.
    pub write_locations: f64,
    /// The chance that one execution and another thread's depend on each other.
    pub dependence_density: f64,
    /// How many of the threads that use it could be inside at once.
    pub predicted_threads: f64,
    /// What would force the real lock, commonest first.
    pub obstacles: Vec<Obstacle>,
    /// The data behind the dependences, commonest first.
    pub conflicts: Vec<Conflict>,
    /// Whether elision would help.
    pub verdict: Verdict,
    /// Why, and what to do, in a sentence or two.
    pub advice: String,
}

impl Figures {
    /// The time spent waiting for the lock, readers and writers together.
    pub fn waited(&self) -> f64 {
        self.wait.seconds + self.reader_wait.seconds
    }
}

/// The lengths of some waits or holds. Percentiles are within about a tenth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Times {
    /// How many there were.
    pub count: u64,
    /// Their sum.
    pub seconds: f64,
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th.
    pub p99: f64,
    /// The longest that was timed.
    pub max: f64,
}

/// A section that others waited behind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    /// An index into [`Profile::sections`].
    pub section: usize,
    /// How long they waited.
    pub seconds: f64,
}

/// Something that a transaction cannot do.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Obstacle {
    /// The key under which `--stats-json` counts it, such as "system_call".
    pub reason: String,
    /// The same for people, such as "a system call".
    pub meaning: String,
    /// The share of traced executions that met it first.
    pub share: f64,
    /// Where one of them did.
    pub site: Site,
}

/// Data that one thread's section wrote and another's read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Conflict {
    /// The variable, or a description such as "heap block of 48 bytes".
    pub variable: String,
    /// For a heap block, the call that allocated it.
    pub allocated_at: Option<Site>,
    /// The share of dependent pairs of executions that involve it.
    pub share: f64,
    /// The instructions that wrote it, commonest first.
    pub writers: Vec<Site>,
}

/// Whether elision would help.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// Threads wait, and their sections could run together.
    Elide,
    /// Threads wait, but their sections depend on each other.
    Conflicts,
    /// Threads hardly wait.
    #[default]
    Uncontended,
    /// A transaction would cost more than the section does.
    TooShort,
    /// The section does what a transaction cannot.
    NeedsLock,
}

/// One call stack at which threads waited for a lock.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stack {
    /// Indices into [`Profile::frames`], outermost first.
    pub frames: Vec<usize>,
    /// The section that it leads to, as an index into [`Profile::sections`].
    pub section: usize,
    /// How many waits it stands for, estimated from samples.
    pub waits: u64,
    /// Their length in all.
    pub seconds: f64,
}

/// Each thread's life in equal slices. However long the run, there are at most 1024.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timeline {
    /// The length of a slice.
    pub slice_seconds: f64,
    /// At most 64 threads, in the order in which they first took a lock.
    pub threads: Vec<Track>,
}

/// One thread's part of the [`Timeline`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Track {
    /// The kernel's id for the process.
    pub process: u32,
    /// The kernel's id for the thread.
    pub thread: u32,
    /// The thread's name.
    pub name: String,
    /// The number of its first slice.
    pub first_slice: usize,
    /// For each slice from there, the percentages spent waiting for a lock, holding one, and waiting
    /// on a condition. They add up to at most 100.
    pub slices: Vec<[u8; 3]>,
    /// Some of its single waits and holds, oldest first: at most 256, of the longest.
    pub spans: Vec<Span>,
}

/// One wait or hold.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    /// What the thread was doing.
    pub activity: Activity,
    /// An index into [`Profile::sections`].
    pub section: usize,
    /// When it began, from the start of the profile.
    pub start: f64,
    /// How long it lasted.
    pub seconds: f64,
}

/// What a thread can be doing with a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    /// Waiting for it.
    Wait,
    /// Holding it.
    Hold,
    /// Waiting on a condition variable.
    ConditionWait,
}
