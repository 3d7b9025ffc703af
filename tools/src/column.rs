//! The ways of running a case.

use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Column {
    /// The unchanged program on one thread
    OneThread,
    /// One thread under sle-run --elide=always, as a cost: its time over one-thread's. Only if named
    OneThreadElided,
    /// The unchanged program
    Native,
    /// Recompiled with a plain spin lock
    Spin,
    /// Recompiled with GCC's transactions
    Libitm,
    /// Under sle-run --elide=never
    Never,
    /// Elision alone: under sle-run --no-poll. Its title is "elision"
    NoPoll,
    /// Run-ahead alone: under sle-run --only=run-ahead
    RunAhead,
    /// Polling alone: under sle-run --only=polling
    Polling,
    /// Under sle-run
    SleRun,
    /// Under sle-run profile
    Profile,
}

impl Column {
    pub const ALL: &[Self] = &[
        Self::OneThread,
        Self::OneThreadElided,
        Self::Native,
        Self::Spin,
        Self::Libitm,
        Self::Never,
        Self::NoPoll,
        Self::RunAhead,
        Self::Polling,
        Self::SleRun,
        Self::Profile,
    ];

    pub fn has_one_thread(self) -> bool {
        matches!(self, Self::OneThread | Self::OneThreadElided)
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::OneThread => "native, 1 thread",
            Self::OneThreadElided => "cost of elision, 1 thread",
            Self::Native => "native",
            Self::Spin => "spin lock",
            Self::Libitm => "libitm",
            Self::Never => "--elide=never",
            Self::NoPoll => "elision",
            Self::RunAhead => "run-ahead",
            Self::Polling => "polling",
            Self::SleRun => "sle-run",
            Self::Profile => "profiled",
        }
    }
}
